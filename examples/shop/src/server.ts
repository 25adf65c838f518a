// The shop's routes: its page, its forms, and the webhook.

import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { text } from "node:stream/consumers";

import createClient from "openapi-fetch";
import { Webhook } from "standardwebhooks";

import type { paths } from "../generated/api.js";
import type { Event } from "../generated/events.js";
import { change, handleOnce, linesToShip, sales } from "./orders.js";
import { page } from "./page.js";
import { add, find, importListing, products } from "./stock.js";

function setting(name: string): string {
  const value = process.env[name];
  if (!value) throw new Error(`Set ${name}. \`baygate dev\` prints it.`);
  return value;
}

const port = Number(process.env.PORT ?? 3000);
const webhook = new Webhook(setting("WEBHOOK_SECRET"));
const baygate = createClient<paths>({
  baseUrl: setting("BAYGATE_URL"),
  headers: { Authorization: `Bearer ${setting("API_TOKEN")}` },
});

/** After any answer but 2xx, baygate sends the event again. */
function receive(body: string, request: IncomingMessage): number {
  let event: Event;
  try {
    event = webhook.verify(body, request.headers as Record<string, string>) as Event;
  } catch {
    return 401;
  }
  handleOnce(event);
  return 204;
}

/** Returns eBay's consent page, from which the seller comes back to this shop. */
async function connect(name: string): Promise<string> {
  const { data, error } = await baygate.POST("/api/v1/sellers/{name}/consent", {
    params: { path: { name } },
    body: { return_to: `http://127.0.0.1:${port}/` },
  });
  if (!data) throw new Error(error.detail);
  return data.url;
}

/** baygate sends it to eBay once, however often this is called. */
async function ship(id: string, trackingNumber: string): Promise<void> {
  const sale = sales.get(id);
  const lines = sale ? linesToShip(sale) : [];
  if (!sale || lines.length === 0) return;
  const { error } = await baygate.POST("/api/v1/sellers/{name}/orders/{id}/shipments", {
    params: { path: { name: sale.seller, id } },
    body: {
      carrier: "DHL",
      tracking_number: trackingNumber,
      line_items: lines.map(({ line_item_id, quantity }) => ({ line_item_id, quantity })),
    },
  });
  change(id, { isHandedIn: !error, problem: error?.detail });
}

async function importListings(): Promise<void> {
  const { data } = await baygate.GET("/api/v1/sellers");
  for (const { name } of data?.sellers ?? []) {
    let page: string | undefined;
    do {
      const { data, error } = await baygate.GET("/api/v1/sellers/{name}/listings", { params: { path: { name }, query: { page } } });
      if (!data) throw new Error(error.detail);
      for (const listing of data.listings) importListing(name, listing);
      page = new URLSearchParams(data.next?.split("?")[1]).get("page") ?? undefined;
    } while (page);
  }
}

/** One request at a time, so that an older quantity never overtakes a newer one. After a 202, baygate does the rest. */
async function sendStock(): Promise<void> {
  for (const product of products.values()) {
    if (!product.isUnsent) continue;
    product.isUnsent = false;
    const item = { sku: product.sku, quantity: Math.max(product.quantity, 0), sold_total: product.soldTotal, or_end: true };
    const request = { params: { path: { name: product.seller } }, body: { items: [item] } };
    const answer = await baygate.POST("/api/v1/sellers/{name}/stock", request).catch(() => undefined);
    product.isUnsent ||= !answer || answer.response.status >= 500;
    if (!answer?.data) product.problem = answer?.error.detail ?? "baygate does not answer";
  }
  setTimeout(() => void sendStock(), 200);
}

async function route(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const body = await text(request);
  const field = (name: string): string => new URLSearchParams(body).get(name) ?? "";
  switch (`${request.method} ${request.url?.split("?")[0]}`) {
    case "POST /events":
      response.writeHead(receive(body, request)).end();
      break;
    case "POST /connect":
      response.writeHead(303, { location: await connect(field("name")) }).end();
      break;
    case "POST /ship":
      await ship(field("order"), field("number"));
      response.writeHead(303, { location: "/" }).end();
      break;
    case "POST /import":
      await importListings();
      response.writeHead(303, { location: "/" }).end();
      break;
    case "POST /sell": {
      const product = find(field("seller"), field("sku"));
      if (product && product.quantity > 0) add(product, -1);
      response.writeHead(303, { location: "/" }).end();
      break;
    }
    case "GET /": {
      const { data } = await baygate.GET("/api/v1/sellers");
      const html = page(data?.sellers ?? [], [...products.values()], [...sales.values()]);
      response.writeHead(200, { "content-type": "text/html" }).end(html);
      break;
    }
    default:
      response.writeHead(404).end();
  }
}

void sendStock();
createServer((request, response) => {
  route(request, response).catch((error: unknown) => {
    response.writeHead(500, { "content-type": "text/plain" }).end(String(error));
  });
}).listen(port, "127.0.0.1", () => console.log(`The shop is at http://127.0.0.1:${port}/`));
