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
seen: set[str] = set()
lock = threading.Lock()


def handle(event: dict[str, Any]) -> None:
    data = event["data"]
    if event["type"] == "ebay.order.paid":
        # The address is in data["order"]["shipping_address"].
        for line in data["order"]["line_items"]:
            print("ship", line.get("quantity"), "x", json.dumps(line.get("sku")), flush=True)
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
