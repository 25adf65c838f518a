// What the shop knows, and how each of baygate's events changes it.

import type { Event, User, WholeLineItem, WholeOrder } from "../generated/events.js";
import { countSales, find, giveBack, importListing } from "./stock.js";

export interface Sale {
  seller: string;
  order: WholeOrder;
  /** Whether baygate has taken a shipment that has not failed. */
  isHandedIn: boolean;
  problem?: string;
}

export const sales = new Map<string, Sale>();

// In production, use a unique column that is written in the same transaction as the work.
// A replay has the same id. To handle an event again, delete its id here before you replay it.
const seen = new Set<string>();

export function handleOnce(event: Event): void {
  if (!seen.has(event.id)) {
    handle(event);
    seen.add(event.id);
  }
}

function handle(event: Event): void {
  if (event.type === "baygate.webhook.test") return;
  const seller = event.data.origin.seller ?? "";
  switch (event.type) {
    case "ebay.order.paid": {
      // The stock stays as it is, since `ebay.stock.sold` counts these units.
      const { order } = event.data;
      sales.set(order.order_id, { seller, order, isHandedIn: false });
      break;
    }
    // Each step has the whole order as it is now.
    case "ebay.order.updated":
    case "ebay.order.fulfilled":
    case "ebay.order.refunded":
    case "ebay.order.cancelled":
      change(event.data.order.order_id, { order: event.data.order });
      if (event.type === "ebay.order.cancelled") giveBack(seller, event.data.order);
      break;
    case "ebay.listing.updated":
      importListing(seller, event.data.listing);
      break;
    case "ebay.stock.sold":
      countSales(seller, event.data.stock);
      break;
    case "ebay.stock.failed":
      Object.assign(find(seller, event.data.stock.sku) ?? {}, { problem: event.data.stock.advice });
      break;
    case "ebay.order.shipment_failed":
      change(event.subject, { isHandedIn: false, problem: event.data.shipment_failure.advice });
      break;
    case "ebay.account.deleted":
      erase(event.data.account);
      break;
  }
}

export function change(orderId: string | undefined, changes: Partial<Sale>): void {
  const sale = sales.get(orderId ?? "");
  if (sale) Object.assign(sale, changes);
}

/** A real shop keeps what the law demands, such as invoices. */
function erase(user: User): void {
  const keys = ["user_id", "username", "eias_token"] as const;
  const isUser = (other?: User) => keys.some((key) => user[key] && user[key].toLowerCase() === other?.[key]?.toLowerCase());
  for (const [orderId, { order }] of sales) {
    if (isUser(order.buyer) || isUser(order.seller)) sales.delete(orderId);
  }
}

/** The lines that are to go into a parcel now. */
export function linesToShip({ order, isHandedIn }: Sale): WholeLineItem[] {
  const isCancelled = order.cancel_state === "requested" || order.cancel_state === "completed";
  if (isHandedIn || isCancelled || order.fulfillment_method !== "ship" || !order.shipping_address) return [];
  return order.line_items.filter((line) => !line.refunded_in_full && line.fulfillment_state !== "fulfilled");
}
