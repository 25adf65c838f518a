// The shop's routes: its page, its forms, and the webhook.

import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { text } from "node:stream/consumers";

import createClient from "openapi-fetch";
import { Webhook } from "standardwebhooks";

import type { paths } from "../generated/api.js";
import type { Event } from "../generated/events.js";
import { change, handleOnce, linesToShip, sales } from "./orders.js";
import { page, type Seller } from "./page.js";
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

/** Something that the shop's user can read and deal with. */
class Problem extends Error {
  constructor(message: string, readonly status = 400) {
    super(message);
  }
}

baygate.use({ onError: () => new Problem("baygate does not answer. Check that it runs, and try again.", 503) });

/** Anyone can type these into the address, so they only choose a sentence. The list of sellers is the truth. */
function consentNotice(query: URLSearchParams): string | undefined {
  const reason = query.get("reason")?.replace(/[^a-z]+/g, " ").slice(0, 30) ?? "unknown";
  switch (query.get("status")) {
    case "connected":
      return "The seller has agreed at eBay.";
    case "declined":
      return "The seller has declined at eBay, so nothing is connected.";
    case "failed":
      return `The seller could not be connected. The reason: ${reason}.`;
    default:
      return undefined;
  }
}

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
  // It goes into a path, and into baygate's log. A real shop uses its customer number.
  if (!/^\w[\w.-]{0,63}$/.test(name)) throw new Problem("A seller's name has only A to Z, digits, dots and hyphens, such as mueller-gmbh.");
  const { data, error } = await baygate.POST("/api/v1/sellers/{name}/consent", {
    params: { path: { name } },
    body: { return_to: `http://127.0.0.1:${port}/` },
  });
  if (!data) throw new Problem(`The seller was not connected: ${error.detail}`);
  return data.url;
}

/** baygate sends it to eBay once, however often this is called. */
async function ship(id: string, trackingNumber: string): Promise<void> {
  // baygate would take a blank number, and mark the order as shipped without tracking.
  if (!/[a-z0-9]/i.test(trackingNumber)) throw new Problem("Nothing was shipped. Enter the parcel's tracking number.");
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

async function sellers(): Promise<Seller[]> {
  const { data, error } = await baygate.GET("/api/v1/sellers");
  if (!data) throw new Problem(`baygate does not list the sellers: ${error.detail}`, 502);
  return data.sellers;
}

async function importListings(): Promise<void> {
  for (const { name } of await sellers()) {
    let page: string | undefined;
    do {
      const { data, error } = await baygate.GET("/api/v1/sellers/{name}/listings", { params: { path: { name }, query: { page } } });
      if (!data) throw new Problem(`The listings of ${name} were not imported: ${error.detail}`, 502);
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
    product.problem = undefined;
    const item = { sku: product.sku, quantity: Math.max(product.quantity, 0), sold_total: product.soldTotal, or_end: true };
    const request = { params: { path: { name: product.seller } }, body: { items: [item] } };
    const answer = await baygate.POST("/api/v1/sellers/{name}/stock", request).catch(() => undefined);
    product.isUnsent ||= !answer || answer.response.status >= 500;
    if (!answer?.data) product.problem = answer?.error.detail ?? "baygate does not answer";
  }
  setTimeout(() => void sendStock(), 200);
}

function show(response: ServerResponse, status: number, known: Seller[], notice?: string): void {
  response.writeHead(status, { "content-type": "text/html" }).end(page(known, [...products.values()], [...sales.values()], notice));
}

async function route(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const body = await text(request);
  const field = (name: string): string => new URLSearchParams(body).get(name) ?? "";
  switch (`${request.method} ${request.url?.split("?")[0]}`) {
    case "POST /events":
      response.writeHead(receive(body, request)).end();
      break;
    case "POST /connect":
      response.writeHead(303, { location: await connect(field("name").trim()) }).end();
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
    case "GET /":
      show(response, 200, await sellers(), consentNotice(new URLSearchParams(request.url?.split("?")[1])));
      break;
    default:
      response.writeHead(404).end();
  }
}

void sendStock();
createServer((request, response) => {
  route(request, response).catch(async (error: unknown) => {
    if (!(error instanceof Problem)) console.error(error);
    const { status, message } = error instanceof Problem ? error : new Problem("Something went wrong. The shop's log says what.", 500);
    show(response, status, await sellers().catch(() => []), message);
  });
}).listen(port, "127.0.0.1", () => console.log(`The shop is at http://127.0.0.1:${port}/`));
