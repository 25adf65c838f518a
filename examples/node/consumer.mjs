// A consumer of orders and account deletions: `npm install`, then `node consumer.mjs`.

import amqp from "amqplib";

/**
 * The part of schemas/event.schema.json that is used here.
 * @typedef {{quantity?: number, sku?: string}} LineItem
 * @typedef {{account?: {user_id?: string}, order?: {line_items?: LineItem[]}}} Data
 * @typedef {{id: string, type: string, data: Data}} Event
 */

/** @param {Event} event */
function handle({ type, data }) {
  if (type === "ebay.account.deleted") {
    // Erase what you hold under any of user_id, username and eias_token.
    console.log("erase", JSON.stringify(data.account?.user_id));
  }
  for (const line of data.order?.line_items ?? []) {
    console.log(`${type} ${line.quantity} x ${JSON.stringify(line.sku)}`);
  }
}

const { AMQP_URL = "amqp://127.0.0.1", EXCHANGE = "ebay", QUEUE = "shop" } = process.env;
const connection = await amqp.connect(AMQP_URL);
const channel = await connection.createChannel();
await channel.assertExchange(EXCHANGE, "topic", { durable: true });
await channel.assertQueue(QUEUE, { durable: true, arguments: { "x-queue-type": "quorum" } });
for (const pattern of ["ebay.order.#", "ebay.account.deleted"]) {
  await channel.bindQueue(QUEUE, EXCHANGE, pattern);
}
await channel.prefetch(20);

// In earnest, this is a unique column that is written in the same transaction as the work.
/** @type {Set<string>} */
const seen = new Set();
await channel.consume(QUEUE, (message) => {
  if (message === null) throw new Error("the queue is gone");
  /** @type {Event} */
  const event = JSON.parse(message.content.toString());
  if (!seen.has(event.id)) {
    handle(event);
    seen.add(event.id);
  }
  // Only now, so that a crash has it delivered again.
  channel.ack(message);
});
