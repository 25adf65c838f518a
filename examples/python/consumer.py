"""A consumer of orders and account deletions. It needs pika 1.5 or later."""

import json
import os
import sys
import threading
import time
from typing import Any

import pika
from pika.adapters.thread_safe_connection import Channel
from pika.exceptions import AMQPError, ChannelClosedByBroker

URL = os.environ.get("AMQP_URL", "amqp://127.0.0.1")
EXCHANGE = os.environ.get("EXCHANGE", "ebay")
QUEUE = os.environ.get("QUEUE", "shop")
DEAD = f"{QUEUE}.dead"

# In production, use a unique column that is written in the same transaction as the work.
# A replay has the same id. To handle an event again, delete its id here before you replay it.
seen: set[str] = set()
# The paid orders that wait for the answer to a request to cancel. In production, store these too.
held: set[str] = set()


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


def receive(channel: Channel, delivery: Any, _properties: object, body: bytes) -> None:
    try:
        event = json.loads(body)
        if event["id"] not in seen:
            handle(event)
            seen.add(event["id"])
    except Exception as error:  # noqa: BLE001
        print("cannot handle an event:", type(error).__name__, file=sys.stderr)
        channel.basic_reject(delivery.delivery_tag, requeue=True)
    else:
        # Acknowledge last, so that the broker delivers it again after a crash.
        channel.basic_ack(delivery.delivery_tag)


def declare(connection: pika.Connection) -> Channel:
    """After 10 failed tries, an event moves to the dead-letter queue and is kept there."""
    channel = connection.channel()
    channel.exchange_declare(EXCHANGE, "topic", durable=True)
    channel.exchange_declare(DEAD, "fanout", durable=True)
    channel.queue_declare(DEAD, durable=True, arguments={"x-queue-type": "quorum"})
    channel.queue_bind(DEAD, DEAD, "")
    arguments = {"x-queue-type": "quorum", "x-dead-letter-exchange": DEAD, "x-delivery-limit": 10}
    try:
        channel.queue_declare(QUEUE, durable=True, arguments=arguments)
    except ChannelClosedByBroker:
        print(f"{QUEUE} exists with other arguments; set {DEAD} by a policy", file=sys.stderr)
        channel = connection.channel()
    for pattern in ("ebay.order.#", "ebay.cancellation.#", "ebay.account.#"):
        channel.queue_bind(QUEUE, EXCHANGE, pattern)
    return channel


def consume() -> None:
    """Returns when the connection, the channel or the queue is gone."""
    connection = pika.Connection(pika.URLParameters(URL))
    try:
        channel, cancelled = declare(connection), threading.Event()
        channel.add_on_cancel_callback(lambda _: cancelled.set())
        channel.basic_qos(prefetch_count=20)
        channel.basic_consume(QUEUE, receive)
        while channel.is_open and not cancelled.wait(1):
            pass
    finally:
        connection.abort()


def main() -> None:
    while True:
        try:
            consume()
        except (AMQPError, OSError) as error:
            print("the broker failed:", repr(error), file=sys.stderr)
        print("connecting again", file=sys.stderr)
        time.sleep(2)


if __name__ == "__main__":
    main()
