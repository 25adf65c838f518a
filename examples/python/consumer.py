"""A consumer of orders and account deletions. It needs pika 1.5 or later."""

import json
import os
import threading
from typing import Any

import pika


def handle(event: dict[str, Any]) -> None:
    data = event["data"]
    if event["type"] == "ebay.account.deleted":
        # Erase what you hold under any of user_id, username and eias_token.
        print("erase", json.dumps(data.get("account", {}).get("user_id")), flush=True)
    for line in data.get("order", {}).get("line_items", []):
        print(event["type"], line.get("quantity"), "x", json.dumps(line.get("sku")), flush=True)


def main() -> None:
    exchange, queue = os.environ.get("EXCHANGE", "ebay"), os.environ.get("QUEUE", "shop")
    url = pika.URLParameters(os.environ.get("AMQP_URL", "amqp://127.0.0.1"))
    closed = threading.Event()
    channel = pika.Connection(url, on_close_callback=lambda *_: closed.set()).channel()
    channel.exchange_declare(exchange, "topic", durable=True)
    channel.queue_declare(queue, durable=True, arguments={"x-queue-type": "quorum"})
    for pattern in ("ebay.order.#", "ebay.account.deleted"):
        channel.queue_bind(queue, exchange, pattern)
    channel.basic_qos(prefetch_count=20)

    # In earnest, this is a unique column that is written in the same transaction as the work.
    seen: set[str] = set()

    def receive(_channel: object, delivery: Any, _properties: object, body: bytes) -> None:
        event = json.loads(body)
        if event["id"] not in seen:
            handle(event)
            seen.add(event["id"])
        # Only now, so that a crash has it delivered again.
        channel.basic_ack(delivery.delivery_tag)

    channel.basic_consume(queue, receive)
    closed.wait()


if __name__ == "__main__":
    main()
