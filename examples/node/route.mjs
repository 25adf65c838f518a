// A webhook receiver. In Next.js, this file is app/ebay/route.js. Elsewhere, see receiver.mjs.

import { Webhook } from "standardwebhooks";

/**
 * The part of schemas/event.schema.json that is used here.
 * @typedef {{quantity?: number, sku?: string, refunded_in_full?: boolean, fulfillment_state?: string}} LineItem
 * @typedef {{order_id?: string, cancel_state?: string, fulfillment_method?: string, line_items?: LineItem[]}} Order
 * @typedef {{origin: {verified_by: string}, account?: {user_id?: string}, order?: Order}} Data
 * @typedef {{id: string, type: string, data: Data}} Event
 */

// In production, use a unique column that is written in the same transaction as the work.
// A replay has the same id. To handle an event again, delete its id here before you replay it.
/** @type {Set<string>} */
const seen = new Set();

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

/**
 * After any answer but 2xx, baygate tries again.
 * @param {Request} request
 */
export async function POST(request) {
  const webhook = new Webhook(process.env.WEBHOOK_SECRET ?? "");
  // The signature is over the raw text, so do not parse it first.
  const body = await request.text();
  let event;
  try {
    event = /** @type {Event} */ (webhook.verify(body, Object.fromEntries(request.headers)));
  } catch {
    return new Response(null, { status: 401 });
  }
  if (!seen.has(event.id)) {
    handle(event);
    seen.add(event.id);
  }
  return new Response(null, { status: 204 });
}
