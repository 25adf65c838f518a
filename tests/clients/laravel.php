<?php

// The least Laravel application that serves routes/api.php. It runs in the folder that TMPDIR names.

declare(strict_types=1);

use Illuminate\Contracts\Debug\ExceptionHandler;
use Illuminate\Foundation\Application;
use Illuminate\Foundation\Exceptions\Handler;
use Illuminate\Foundation\Http\Kernel;
use Illuminate\Http\Request;

require 'Illuminate/autoload.php';

$app = new Application(sys_get_temp_dir());
$app->singleton(ExceptionHandler::class, Handler::class);
$kernel = $app->make(Kernel::class);
$request = Request::capture();
$app->instance('request', $request);
$kernel->bootstrap();
$app['router']->prefix('api')->group($app->basePath('routes/api.php'));
$kernel->handle($request)->send();
