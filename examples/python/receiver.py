"""A webhook receiver: `pip install standardwebhooks`, set WEBHOOK_SECRET, and run this file.

In Flask, Django or FastAPI, call `receive` with the raw body and the headers.
"""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from standardwebhooks import Webhook, WebhookVerificationError

MAX_BODY = 32 << 20
webhook = Webhook(os.environ["WEBHOOK_SECRET"])

# In production, use a unique column that is written in the same transaction as the work.
# A replay has the same id. To handle an event again, delete its id here before you replay it.
seen: set[str] = set()
# The paid orders that wait for the answer to a request to cancel. In production, store these too.
held: set[str] = set()
lock = threading.Lock()


def ship(order: dict[str, Any]) -> None:
    """The address is in order["shipping_address"]."""
    if order.get("cancel_state") == "requested":
        held.add(order["order_id"])
        return
    held.discard(order["order_id"])
    if order.get("fulfillment_method") != "ship":
        return
    for line in order["line_items"]:
        if not line.get("refunded_in_full") and line.get("fulfillment_state") != "fulfilled":
            print("ship", line.get("quantity"), "x", json.dumps(line.get("sku")), flush=True)


def handle(event: dict[str, Any]) -> None:
    data = event["data"]
    order = data.get("order", {})
    is_released = order.get("order_id") in held and order.get("cancel_state") == "declined"
    if event["type"] == "ebay.order.paid" or (is_released and data["origin"]["verified_by"] == "api"):
        ship(order)
    elif event["type"] == "ebay.account.deleted":
        # Erase what you hold under any of user_id, username and eias_token.
        print("erase", json.dumps(data.get("account", {}).get("user_id")), flush=True)


def receive(body: bytes, headers: dict[str, str]) -> int:
    """Returns the status to answer with. After any but 2xx, baygate tries again."""
    try:
        event = webhook.verify(body, headers)
    except (WebhookVerificationError, ValueError):
        return 401
    with lock:
        if event["id"] not in seen:
            handle(event)
            seen.add(event["id"])
    return 204


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        length = self.headers.get("content-length", "")
        body = self.rfile.read(min(int(length), MAX_BODY)) if length.isdecimal() else b""
        self.send_response(receive(body, dict(self.headers)))
        self.end_headers()


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", int(os.environ.get("PORT", "3000"))), Handler).serve_forever()
