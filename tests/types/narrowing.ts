// It compiles only if the generated types narrow by `type`, and refuse what the schema does not have.

import type { components } from "../../examples/shop/generated/api.js";
import type { Event } from "../../examples/shop/generated/events.js";

export function describe(event: Event): string {
  switch (event.type) {
    case "ebay.order.paid":
      return `${event.data.order.total.value} for ${event.data.order.line_items[0].quantity.toFixed()}`;
    case "ebay.account.deleted":
      // @ts-expect-error A deletion has no order.
      return event.data.order;
    // @ts-expect-error The type is misspelt.
    case "ebay.order.payed":
    case "baygate.webhook.test":
      return event.id;
    default:
      return event.data.origin.app;
  }
}

export const total = (order: components["schemas"]["Order"]): string => order.total.value;
