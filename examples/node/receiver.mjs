// Serves route.mjs with no framework: `npm install`, set WEBHOOK_SECRET, then `node receiver.mjs`.

import { createServer } from "node:http";
import { text } from "node:stream/consumers";

import { POST } from "./route.mjs";

createServer(async (incoming, outgoing) => {
  try {
    const headers = Object.entries(incoming.headers).map(
      ([name, value]) => /** @type {[string, string]} */ ([name, String(value)]),
    );
    const request = new Request("http://localhost/", { method: "POST", headers, body: await text(incoming) });
    outgoing.statusCode = (await POST(request)).status;
  } catch (error) {
    console.error(error);
    outgoing.statusCode = 500;
  }
  outgoing.end();
}).listen(Number(process.env.PORT ?? 3000), "127.0.0.1");
