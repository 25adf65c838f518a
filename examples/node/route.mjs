// A webhook receiver. In Next.js, this file is app/ebay/route.js. Elsewhere, see receiver.mjs.

import { Webhook } from "standardwebhooks";

/**
 * The part of schemas/event.schema.json that is used here.
 * @typedef {{quantity?: number, sku?: string}} LineItem
 * @typedef {{account?: {user_id?: string}, order?: {line_items?: LineItem[]}}} Data
 * @typedef {{id: string, type: string, data: Data}} Event
 */

// In production, use a unique column that is written in the same transaction as the work.
/** @type {Set<string>} */
const seen = new Set();

/** @param {Event} event */
function handle({ type, data }) {
  if (type === "ebay.order.paid") {
    // The address is in data.order.shipping_address.
    for (const line of data.order?.line_items ?? []) {
      console.log(`ship ${line.quantity} x ${JSON.stringify(line.sku)}`);
    }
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
