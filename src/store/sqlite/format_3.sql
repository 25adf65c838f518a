-- An order's state had hashes of the address, and named no buyer to erase them by. The table is made
-- anew, so that no page keeps them.
ALTER TABLE orders RENAME TO old_orders;
CREATE TABLE orders (hash INTEGER PRIMARY KEY, state TEXT NOT NULL, at INTEGER NOT NULL) STRICT;
INSERT OR FAIL INTO orders
    SELECT hash, json_set(json_remove(state, '$.details.address'), '$.is_format_2', json('true')), at FROM old_orders;
DELETE FROM old_orders;
DROP TABLE old_orders;

-- The body that has the hashes of an order's address. It is indexed by the buyer and the order.
CREATE TABLE order_addresses (seq INTEGER PRIMARY KEY, hash INTEGER NOT NULL UNIQUE, at INTEGER NOT NULL) STRICT;
