<?php

// A RabbitMQ consumer of orders and account deletions: `php consumer.php`. It needs php-amqplib.

declare(strict_types=1);

use PhpAmqpLib\Channel\AMQPChannel;
use PhpAmqpLib\Connection\AMQPStreamConnection;
use PhpAmqpLib\Exception\AMQPProtocolChannelException;
use PhpAmqpLib\Message\AMQPMessage;
use PhpAmqpLib\Wire\AMQPTable;

// This is Debian's package. With Composer, require vendor/autoload.php.
require 'PhpAmqpLib/autoload.php';
require __DIR__ . '/events.php';

function receive(AMQPMessage $message): void
{
    try {
        handle_once($message->getBody());
    } catch (Throwable $error) {
        error_log('cannot handle an event: ' . $error::class);
        $message->reject(requeue: true);
        return;
    }
    // Acknowledge last, so that the broker delivers it again after a crash.
    $message->ack();
}

/** After 10 failed tries, an event moves to the dead-letter queue and is kept there. */
function declare_queue(AMQPStreamConnection $connection, string $exchange, string $queue): AMQPChannel
{
    [$channel, $dead, $quorum] = [$connection->channel(), "$queue.dead", ['x-queue-type' => 'quorum']];
    $channel->exchange_declare($exchange, 'topic', durable: true, auto_delete: false);
    $channel->exchange_declare($dead, 'fanout', durable: true, auto_delete: false);
    $channel->queue_declare($dead, durable: true, auto_delete: false, arguments: new AMQPTable($quorum));
    $channel->queue_bind($dead, $dead);
    $arguments = new AMQPTable([...$quorum, 'x-dead-letter-exchange' => $dead, 'x-delivery-limit' => 10]);
    try {
        $channel->queue_declare($queue, durable: true, auto_delete: false, arguments: $arguments);
    } catch (AMQPProtocolChannelException) {
        error_log("$queue exists with other arguments; set $dead by a policy");
        $channel = $connection->channel();
    }
    foreach (['ebay.order.#', 'ebay.cancellation.#', 'ebay.account.#'] as $pattern) {
        $channel->queue_bind($queue, $exchange, $pattern);
    }
    return $channel;
}

/** Throws when the connection, the channel or the queue is gone. */
function consume(): void
{
    $url = parse_url(getenv('AMQP_URL') ?: 'amqp://127.0.0.1') ?: [];
    $connection = new AMQPStreamConnection(
        $url['host'] ?? '127.0.0.1',
        $url['port'] ?? 5672,
        rawurldecode($url['user'] ?? 'guest'),
        rawurldecode($url['pass'] ?? 'guest'),
        rawurldecode(substr($url['path'] ?? '', 1)) ?: '/',
        read_write_timeout: 60,
        heartbeat: 30,
    );
    $queue = getenv('QUEUE') ?: 'shop';
    $channel = declare_queue($connection, getenv('EXCHANGE') ?: 'ebay', $queue);
    $channel->basic_qos(0, 20, false);
    $channel->basic_consume($queue, callback: receive(...));
    $channel->consume();
}

for (;;) {
    try {
        consume();
    } catch (Exception $error) {
        error_log('the broker failed: ' . $error->getMessage());
    }
    error_log('connecting again');
    sleep(2);
}
