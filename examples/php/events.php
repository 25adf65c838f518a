<?php

// What the receiver and the consumer share: verifying a request, and handling each event once.

declare(strict_types=1);

/** Checks a request by Standard Webhooks. `$body` must be the raw bytes. */
function is_signed(string $secret, string $id, string $timestamp, string $signatures, string $body): bool
{
    $key = base64_decode(substr($secret, strlen('whsec_')), true);
    if (!$key || abs(time() - (int) $timestamp) > 300) {
        return false;
    }
    $expected = 'v1,' . base64_encode(hash_hmac('sha256', "$id.$timestamp.$body", $key, true));
    // While the secret is rotated, there are two.
    foreach (explode(' ', $signatures) as $signature) {
        if (hash_equals($expected, $signature)) {
            return true;
        }
    }
    return false;
}

/**
 * The address is in $order['shipping_address'].
 *
 * @param array{
 *     order_id?: string, cancel_state?: string, fulfillment_method?: string,
 *     line_items?: list<array{quantity: int, sku?: string, refunded_in_full?: bool, fulfillment_state?: string}>,
 * } $order
 */
function ship_if_due(array $order, bool $is_paid_event): void
{
    // A paid order waits for the answer to a request to cancel. In production, store that with the order.
    $held = sys_get_temp_dir() . '/ebay-held-' . hash('sha256', $order['order_id'] ?? '');
    $cancel_state = $order['cancel_state'] ?? '';
    if ($is_paid_event && $cancel_state === 'requested') {
        touch($held);
        return;
    }
    $is_due = $is_paid_event || ($cancel_state === 'declined' && file_exists($held) && unlink($held));
    if (!$is_due || ($order['fulfillment_method'] ?? '') !== 'ship') {
        return;
    }
    foreach ($order['line_items'] ?? [] as $line) {
        if (!($line['refunded_in_full'] ?? false) && ($line['fulfillment_state'] ?? '') !== 'fulfilled') {
            say("ship {$line['quantity']} x " . json_encode($line['sku'] ?? null, JSON_THROW_ON_ERROR));
        }
    }
}

/** Throws if the event cannot be handled. baygate or the broker then delivers it again. */
function handle_once(string $json): void
{
    /**
     * @var array{id: string, type: string, data: array{
     *     origin?: array{verified_by: string},
     *     order?: array{order_id?: string},
     *     account?: array{user_id?: string},
     * }} $event
     */
    $event = json_decode($json, true, flags: JSON_THROW_ON_ERROR);
    // In production, use a unique column that is written in the same transaction as the work.
    // A replay has the same id. To handle an event again, delete its file before you replay it.
    $seen = sys_get_temp_dir() . '/ebay-event-' . hash('sha256', $event['id']);
    if (file_exists($seen)) {
        return;
    }
    if (isset($event['data']['order']) && ($event['data']['origin']['verified_by'] ?? '') === 'api') {
        ship_if_due($event['data']['order'], $event['type'] === 'ebay.order.paid');
    } elseif ($event['type'] === 'ebay.account.deleted') {
        // Erase what you hold under any of user_id, username and eias_token.
        say('erase ' . json_encode($event['data']['account']['user_id'] ?? null, JSON_THROW_ON_ERROR));
    }
    touch($seen);
}

function say(string $line): void
{
    file_put_contents('php://stdout', "$line\n");
}
