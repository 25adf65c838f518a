// The shop's one page. Strangers write addresses and SKUs, so every text is escaped.

import type { components } from "../generated/api.js";
import type { Money } from "../generated/events.js";
import { linesToShip, type Sale } from "./orders.js";
import type { Product } from "./stock.js";

export type Seller = components["schemas"]["Seller"];

const escape = (text = ""): string => text.replace(/[&<>"']/g, (c) => `&#${c.charCodeAt(0)};`);

const STYLE = `
  :root { color-scheme: light dark; }
  body { max-width: 64rem; margin: auto; padding: 0 1rem 2rem; font: 1rem/1.5 system-ui; overflow-wrap: anywhere; }
  h1 { margin: 1.5rem 0 .5rem; font-size: 1.3rem; }
  input, button { box-sizing: border-box; max-width: 100%; padding: .3rem .6rem; font: inherit; }
  [role=status] { padding: .7rem 1rem; border-radius: 8px; background: #fc04; }
  article { display: flex; flex-wrap: wrap; justify-content: space-between; align-items: center; gap: .4rem 1rem; padding: .6rem 0; border-bottom: 1px solid #8886; }
  article div { flex: 1 1 18rem; }`;

/** eBay leaves out zeros at the end, as in "44.8". */
function money(amount?: Money): string {
  if (!amount) return "an unknown amount";
  const [whole, cents = ""] = amount.value.split(".");
  return `${whole}.${cents.padEnd(2, "0")} ${amount.currency ?? ""}`;
}

/** The first text is its title. */
function card([title, ...texts]: (string | undefined)[], form: string): string {
  const lines = texts.filter(Boolean).map((text) => `<br>${escape(text)}`);
  return `<article><div><b>${escape(title)}</b>${lines.join("")}</div>${form}</article>`;
}

function progress(sale: Sale): string {
  const { order } = sale;
  const parcels = (order.shipment?.tracking ?? []).filter((parcel) => parcel.number);
  const notes = [
    order.cancel_state && `cancellation ${order.cancel_state}`,
    ...parcels.map((parcel) => `shipped with ${[parcel.carrier, parcel.number].filter(Boolean).join(" ")}`),
    order.fulfillment_state === "fulfilled" && parcels.length === 0 && "shipped without tracking",
    ...(order.refunds ?? []).map((refund) => `refunded ${money(refund.amount)}`),
    sale.isHandedIn && order.fulfillment_state !== "fulfilled" && "telling eBay",
    sale.problem,
  ];
  return notes.filter(Boolean).join(", ") || "paid";
}

function saleCard(sale: Sale): string {
  const { order_id, line_items, total, shipping_address: address } = sale.order;
  const texts = [
    `${order_id} of ${sale.seller}: ${money(total)}`,
    line_items.map((line) => `${line.quantity} x ${line.sku ?? line.title ?? line.item_id}`).join(", "),
    [address?.name, address?.street1, address?.city].filter(Boolean).join(", "),
    progress(sale),
  ];
  const form = `<form method="post" action="/ship"><input type="hidden" name="order" value="${escape(order_id)}">
    <input name="number" aria-label="DHL tracking number" placeholder="DHL tracking number" required> <button>Ship</button></form>`;
  return card(texts, linesToShip(sale).length ? form : "");
}

function productCard({ seller, sku, title, quantity, problem }: Product): string {
  const form = `<form method="post" action="/sell"><input type="hidden" name="seller" value="${escape(seller)}">
    <button name="sku" value="${escape(sku)}">Sell one here</button></form>`;
  return card([`${sku}: ${quantity} left`, `${title} of ${seller}`, problem], quantity > 0 ? form : "");
}

export function page(sellers: Seller[], products: Product[], sales: Sale[], notice?: string): string {
  return `<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
    <title>Shop</title><style>${STYLE}</style>
    ${notice ? `<p role="status">${escape(notice)}</p>` : ""}
    <h1>Sellers</h1>
    <ul>${sellers.map((seller) => `<li>${escape(`${seller.name} is ${seller.username ?? "someone"} at eBay, ${seller.state}`)}`).join("")}</ul>
    <form method="post" action="/connect">
      <label>Your name for a new seller <input name="name" placeholder="customer-7" required></label> <button>Connect to eBay</button></form>
    <h1>Stock</h1><form method="post" action="/import"><button id="import">Import the listings</button></form>
    ${products.map(productCard).join("")}
    <h1>Orders</h1>${sales.map(saleCard).join("") || "<p>None yet.</p>"}`;
}
