// Follows `next` with its token, as scripts do, and prints each order's id.
const [base, token] = process.argv.slice(2);
let link = `${base}/sell/fulfillment/v1/order?limit=2`;
while (link) {
  if (!link.startsWith(base)) throw new Error(`the link leaves the proxy: ${link}`);
  const answer = await fetch(link, { headers: { authorization: `Bearer ${token}` } });
  const page = await answer.json();
  for (const order of page.orders) console.log(order.orderId);
  link = page.next;
}
const stock = await fetch(`${base}/sell/inventory/v1/bulk_update_price_quantity`, {
  method: "POST",
  headers: { authorization: `Bearer ${token}`, "content-type": "application/json", "content-language": "de-DE" },
  body: JSON.stringify({ requests: [{ sku: "MUG-BLUE", shipToLocationAvailability: { quantity: 7 } }] }),
});
console.log(stock.status);
