<?php

// A webhook receiver that needs no package: set WEBHOOK_SECRET, then `php -S 127.0.0.1:3000 receiver.php`.
//
// In Laravel, put the secret in config/services.php, and this in routes/api.php, which has no CSRF check:
//
//     Route::post('/ebay', function (Request $request) {
//         $headers = array_map(fn ($name) => $request->header("webhook-$name", ''), ['id', 'timestamp', 'signature']);
//         abort_unless(is_signed(config('services.baygate.secret'), ...$headers, body: $request->getContent()), 401);
//         handle_once($request->getContent());
//         return response()->noContent();
//     });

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
