// What the shop has in stock. It sells the same units here and on eBay.

import type { SoldStock, WholeListing, WholeOrder } from "../generated/events.js";

export interface Product {
  seller: string;
  sku: string;
  title: string;
  /** Below 0 if eBay and the shop have sold the same unit. */
  quantity: number;
  /** The highest `sold_total` that `quantity` allows for. */
  soldTotal: number;
  /** Whether baygate has yet to get this quantity. */
  isUnsent: boolean;
  problem?: string;
}

// In production this is a table, and `isUnsent` is set in the same transaction as the quantity.
export const products = new Map<string, Product>();
/** The highest `sold_total` of each SKU that is not imported yet. Events can come before the import's answer. */
const earlyTotals = new Map<string, number>();

const key = (seller: string, sku?: string): string => JSON.stringify([seller, sku]);

export const find = (seller: string, sku?: string): Product | undefined => products.get(key(seller, sku));

export function add(product: Product | undefined, units: number): void {
  if (product) Object.assign(product, { quantity: product.quantity + units, isUnsent: true, problem: undefined });
}

/** Takes the SKUs that are new to the shop. For the others, the shop's own count is the truth. */
export function importListing(seller: string, listing: WholeListing): void {
  if (listing.status !== "active" || !listing.buying_options?.includes("fixed_price")) return;
  for (const { sku, quantity_available: quantity, sold_total: soldTotal } of listing.variations ?? [listing]) {
    if (sku === undefined || quantity === undefined || soldTotal === undefined || find(seller, sku)) continue;
    products.set(key(seller, sku), { seller, sku, title: listing.title ?? "", quantity, soldTotal, isUnsent: false });
    countSales(seller, { sku, sold_total: earlyTotals.get(key(seller, sku)) ?? 0 });
  }
}

/** Only the rise counts, so an event may come twice or late. */
export function countSales(seller: string, { sku, sold_total }: Pick<SoldStock, "sku" | "sold_total">): void {
  const product = find(seller, sku);
  if (!product) {
    earlyTotals.set(key(seller, sku), Math.max(sold_total, earlyTotals.get(key(seller, sku)) ?? 0));
  } else if (sold_total > product.soldTotal) {
    // It is sent again, since the SKU may be on other listings too.
    add(product, product.soldTotal - sold_total);
    product.soldTotal = sold_total;
  }
}

export function giveBack(seller: string, order: WholeOrder): void {
  for (const line of order.line_items) add(find(seller, line.sku), line.quantity);
}
