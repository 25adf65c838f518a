<?php

// A webhook receiver for Laravel, at /api/ebay. Copy this file and events.php into routes/, and add
// `require __DIR__ . '/laravel.php';` to routes/api.php, which has no CSRF check.
// In config/services.php, add: 'baygate' => ['secret' => env('WEBHOOK_SECRET')],

declare(strict_types=1);

use Illuminate\Http\Request;
use Illuminate\Http\Response;
use Illuminate\Support\Facades\Config;
use Illuminate\Support\Facades\Route;

Route::post('/ebay', static function (Request $request): Response {
    // Here, so that it also works with `artisan route:cache`.
    require_once base_path('routes/events.php');

    $header = static fn (string $name): string => $request->headers->get("webhook-$name") ?? '';
    $secret = (string) Config::get('services.baygate.secret');
    $body = (string) $request->getContent();
    if (!is_signed($secret, $header('id'), $header('timestamp'), $header('signature'), $body)) {
        return new Response('', 401);
    }
    handle_once($body);
    return new Response('', 204);
});
