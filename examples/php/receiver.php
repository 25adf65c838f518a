<?php

// A webhook receiver that needs no package: set WEBHOOK_SECRET, then `php -S 127.0.0.1:3000 receiver.php`.
// For Laravel, see laravel.php.

declare(strict_types=1);

require __DIR__ . '/events.php';

// If PHP stops with an error, baygate must not get a 200.
http_response_code(500);
$body = (string) file_get_contents('php://input');
$headers = array_change_key_case(getallheaders() ?: []);
$header = fn (string $name): string => $headers["webhook-$name"] ?? '';
if (is_signed((string) getenv('WEBHOOK_SECRET'), $header('id'), $header('timestamp'), $header('signature'), $body)) {
    handle_once($body);
    http_response_code(204);
} else {
    http_response_code(401);
}
