// A consumer of orders and account deletions: `npm install`, then `node consumer.mjs`.

import { setTimeout } from "node:timers/promises";

import amqp from "amqplib";

/**
 * The part of schemas/event.schema.json that is used here.
 * @typedef {{quantity?: number, sku?: string, refunded_in_full?: boolean, fulfillment_state?: string}} LineItem
 * @typedef {{order_id?: string, cancel_state?: string, fulfillment_method?: string, line_items?: LineItem[]}} Order
 * @typedef {{origin: {verified_by: string}, account?: {user_id?: string}, order?: Order}} Data
 * @typedef {{id: string, type: string, data: Data}} Event
 */

// The paid orders that wait for the answer to a request to cancel. In production, store these.
/** @type {Set<string | undefined>} */
const held = new Set();

/**
 * The address is in order.shipping_address.
 * @param {Order} order
 */
function ship(order) {
  if (order.cancel_state === "requested") {
    held.add(order.order_id);
    return;
  }
  held.delete(order.order_id);
  if (order.fulfillment_method !== "ship") return;
  for (const line of order.line_items ?? []) {
    if (!line.refunded_in_full && line.fulfillment_state !== "fulfilled") {
      console.log(`ship ${line.quantity} x ${JSON.stringify(line.sku)}`);
    }
  }
}

/** @param {Event} event */
function handle({ type, data }) {
  const order = data.order ?? {};
  const isReleased = held.has(order.order_id) && order.cancel_state === "declined";
  if (type === "ebay.order.paid" || (isReleased && data.origin.verified_by === "api")) {
    ship(order);
  } else if (type === "ebay.account.deleted") {
    // Erase what you hold under any of user_id, username and eias_token.
    console.log("erase", JSON.stringify(data.account?.user_id));
  }
}

const { AMQP_URL = "amqp://127.0.0.1", EXCHANGE = "ebay", QUEUE = "shop" } = process.env;
const DEAD = `${QUEUE}.dead`;

// In production, use a unique column that is written in the same transaction as the work.
// A replay has the same id. To handle an event again, delete its id here before you replay it.
/** @type {Set<string>} */
const seen = new Set();

/**
 * @param {amqp.Channel} channel
 * @param {amqp.ConsumeMessage} message
 */
function receive(channel, message) {
  try {
    /** @type {Event} */
    const event = JSON.parse(message.content.toString());
    if (!seen.has(event.id)) {
      handle(event);
      seen.add(event.id);
    }
  } catch {
    console.error("cannot handle an event");
    return channel.reject(message, true);
  }
  // Acknowledge last, so that the broker delivers it again after a crash.
  channel.ack(message);
}

/**
 * After 10 failed tries, an event moves to the dead-letter queue and is kept there.
 * @param {amqp.ChannelModel} connection
 */
async function declare(connection) {
  const open = async () => (await connection.createChannel()).on("error", () => {});
  let channel = await open();
  await channel.assertExchange(EXCHANGE, "topic", { durable: true });
  await channel.assertExchange(DEAD, "fanout", { durable: true });
  await channel.assertQueue(DEAD, { durable: true, arguments: { "x-queue-type": "quorum" } });
  await channel.bindQueue(DEAD, DEAD, "");
  try {
    await channel.assertQueue(QUEUE, {
      durable: true,
      arguments: { "x-queue-type": "quorum", "x-dead-letter-exchange": DEAD, "x-delivery-limit": 10 },
    });
  } catch {
    console.error(`${QUEUE} exists with other arguments; set ${DEAD} by a policy`);
    channel = await open();
  }
  for (const pattern of ["ebay.order.#", "ebay.cancellation.#", "ebay.account.#"]) {
    await channel.bindQueue(QUEUE, EXCHANGE, pattern);
  }
  return channel;
}

/** Returns when the connection, the channel or the queue is gone. */
async function consume() {
  const connection = await amqp.connect(AMQP_URL);
  connection.on("error", (error) => console.error("the broker failed:", error.message));
  try {
    const channel = await declare(connection);
    await channel.prefetch(20);
    await new Promise((ended, failed) => {
      channel.on("close", ended);
      channel.consume(QUEUE, (message) => (message ? receive(channel, message) : ended(null))).catch(failed);
    });
  } finally {
    await connection.close().catch(() => {});
  }
}

for (;;) {
  await consume().catch((error) => console.error("the broker failed:", error.message));
  console.error("connecting again");
  await setTimeout(2000);
}
