// What a user would run instead: eBay's SDK behind express, and for SOAP fast-xml-parser with the
// MD5 check. It answers once the broker or the webhook has confirmed, and stores nothing.

const crypto = require("node:crypto");
const amqp = require("amqplib");
const express = require("express");
const { XMLParser } = require("fast-xml-parser");
const sdk = require("event-notification-nodejs-sdk");
const client = require("event-notification-nodejs-sdk/lib/client");
const deletions = require("event-notification-nodejs-sdk/lib/processor/accountDeletionMessageProcessor");

const { PORT, AMQP_URL, WEBHOOK_URL, EXCHANGE = "", KEY = "", KEYSET = "" } = process.env;

// The key is answered here, as the SDK's cache would answer it, so the SDK calls nobody.
const key = JSON.parse(KEY);
client.getPublicKey = async () => key;
// Publishing takes the place of the SDK's sample handler, which prints.
deletions.process = () => {};
const keyset = { clientId: "unused", clientSecret: "unused" };
const config = { PRODUCTION: keyset, SANDBOX: keyset };

/** @returns {Promise<(type: string, event: unknown) => Promise<unknown>>} */
async function publisher() {
  if (WEBHOOK_URL) {
    return async (_, event) => {
      const response = await fetch(WEBHOOK_URL, { method: "POST", body: JSON.stringify(event) });
      if (!response.ok) throw new Error(`the webhook answered ${response.status}`);
    };
  }
  if (!AMQP_URL) return async (_, event) => process.stdout.write(JSON.stringify(event) + "\n");
  const channel = await (await amqp.connect(AMQP_URL)).createConfirmChannel();
  return (type, event) =>
    new Promise((resolve, reject) => {
      const body = Buffer.from(JSON.stringify(event));
      channel.publish(EXCHANGE, type, body, { persistent: true }, (error) => (error ? reject(error) : resolve(null)));
    });
}

async function main() {
  const publish = await publisher();
  const parser = new XMLParser({ ignoreAttributes: false, removeNSPrefix: true, parseTagValue: false });
  const app = express();

  app.post("/ebay/marketplace/deletion", express.json(), async (request, response) => {
    const status = await sdk.process(request.body, request.get("x-ebay-signature"), config, "SANDBOX");
    if (status === 204) await publish("ebay.account.deleted", request.body);
    response.status(status === 204 ? 200 : status).end();
  });

  app.post("/ebay/notify/:token", express.text({ type: "*/*", limit: "8mb" }), async (request, response) => {
    const { Header, Body } = parser.parse(request.body).Envelope;
    const payload = Body.GetItemTransactionsResponse;
    const expected = crypto.createHash("md5").update(payload.Timestamp + KEYSET).digest("base64");
    const isFresh = Math.abs(Date.now() - Date.parse(payload.Timestamp)) <= 600_000;
    const isGood = isFresh && Header.RequesterCredentials.NotificationSignature === expected;
    if (isGood) await publish("ebay.order.confirmed", payload);
    response.status(isGood ? 200 : 403).end();
  });

  app.listen(Number(PORT), "127.0.0.1");
}

main();
