// The SDK ships no types. These are the parts that server.cjs uses.

declare module "event-notification-nodejs-sdk" {
  export function process(message: unknown, signature: unknown, config: object, environment: string): Promise<number>;
}

declare module "event-notification-nodejs-sdk/lib/client" {
  const client: { getPublicKey: () => Promise<unknown> };
  export = client;
}

declare module "event-notification-nodejs-sdk/lib/processor/accountDeletionMessageProcessor" {
  const processor: { process: () => void };
  export = processor;
}
