// The shop's one page. Strangers write addresses and SKUs, so every text is escaped.

import type { components } from "../generated/api.js";
import type { Money } from "../generated/events.js";
import { linesToShip, type Sale } from "./orders.js";
import type { Product } from "./stock.js";

type Seller = components["schemas"]["Seller"];

const escape = (text = ""): string => text.replace(/[&<>"']/g, (c) => `&#${c.charCodeAt(0)};`);
const money = (amount?: Money): string => `${amount?.value ?? "?"} ${amount?.currency ?? ""}`;

function progress(sale: Sale): string {
  const { order } = sale;
  const notes = [
    order.cancel_state && `cancellation ${order.cancel_state}`,
    ...(order.shipment?.tracking ?? []).map((parcel) => `shipped with ${parcel.carrier} ${parcel.number}`),
    ...(order.refunds ?? []).map((refund) => `refunded ${money(refund.amount)}`),
    sale.isHandedIn && order.fulfillment_state !== "fulfilled" && "telling eBay",
    sale.problem,
  ];
  return notes.filter(Boolean).join(", ") || "paid";
}

function row(sale: Sale): string {
  const { order_id, line_items, total, shipping_address: address } = sale.order;
  const cells = [
    order_id,
    sale.seller,
    line_items.map((line) => `${line.quantity} x ${line.sku ?? line.title}`).join(", "),
    money(total),
    [address?.name, address?.street1, address?.city].filter(Boolean).join(", "),
    progress(sale),
  ];
  const form = `<form method="post" action="/ship"><input type="hidden" name="order" value="${escape(order_id)}">
    <input name="number" aria-label="DHL tracking number" placeholder="DHL tracking number" required> <button>Ship</button></form>`;
  return `<tr>${cells.map((cell) => `<td>${escape(cell)}`).join("")}<td>${linesToShip(sale).length ? form : ""}`;
}

function productRow({ seller, sku, title, quantity, problem }: Product): string {
  const cells = [seller, sku, title, `${quantity} left`, problem];
  const form = `<form method="post" action="/sell"><input type="hidden" name="seller" value="${escape(seller)}">
    <button name="sku" value="${escape(sku)}">Sell one here</button></form>`;
  return `<tr>${cells.map((cell) => `<td>${escape(cell)}`).join("")}<td>${quantity > 0 ? form : ""}`;
}

export function page(sellers: Seller[], products: Product[], sales: Sale[]): string {
  return `<!doctype html><html lang="en"><meta charset="utf-8"><title>Shop</title>
    <body style="font: 1rem/1.5 system-ui; margin: 2rem"><h1>Sellers</h1>
    <ul>${sellers.map((seller) => `<li>${escape(`${seller.name} is ${seller.username} at eBay, ${seller.state}`)}`).join("")}</ul>
    <form method="post" action="/connect">
      <label>Your name for a new seller <input name="name" required></label> <button>Connect to eBay</button></form>
    <h1>Stock</h1><form method="post" action="/import"><button id="import">Import the listings</button></form>
    <table cellpadding="6">${products.map(productRow).join("")}</table>
    <h1>Orders</h1><table cellpadding="6">${sales.map(row).join("")}</table>`;
}
