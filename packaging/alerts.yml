groups:
  - name: baygate
    rules:
      - alert: BaygateDown
        expr: up{job="baygate"} == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "The gateway does not answer, and eBay gives up within minutes."}
      - alert: BaygateStoreFailing
        expr: baygate_store_up == 0 or increase(baygate_refusals_total{reason="store_unavailable"}[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "Notifications get 503. Make room on the store's disk."}
      - alert: BaygateStoreLow
        expr: baygate_store_low == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "The store is low on space. Make room on its disk, or raise store.max_size."}
      # eBay sends deletions to every production keyset all day. Drop this rule for the sandbox.
      - alert: BaygateNoDeletionNotice
        expr: time() - max(baygate_last_arrival_timestamp_seconds{kind="deletion"}) > 3 * 3600
        for: 15m
        labels: {severity: page}
        annotations: {summary: "No account deletion for hours, so the endpoint is dead. Run baygate doctor."}
      - alert: BaygateBrokerDown
        expr: baygate_broker_up == 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "Events wait in the store. baygate status says why."}
      - alert: BaygateWebhookDown
        expr: baygate_destination_up{destination!~"amqp|stdout"} == 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "The webhook {{ $labels.destination }} is down, paused or removed. See baygate webhooks list."}
      - alert: BaygateBacklogOld
        expr: baygate_destination_backlog_age_seconds > 600
        labels: {severity: ticket}
        annotations: {summary: "An event has waited for {{ $labels.destination }} for over ten minutes."}
      - alert: BaygateUndelivered
        expr: baygate_unrouted + baygate_set_aside > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "A destination does not take some events. See baygate events list --state unrouted,set_aside."}
      - alert: BaygateKeyMissing
        expr: baygate_held > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Notifications wait for a key from eBay. Run baygate doctor."}
      - alert: BaygateRefusing
        expr: increase(baygate_refusals_total{reason!~"not_found|method_not_allowed|challenge_code_missing"}[30m]) > 3
        labels: {severity: ticket}
        annotations: {summary: "Notifications are refused as {{ $labels.reason }}. See baygate refused list."}
      - alert: BaygateSlowAnswers
        expr: histogram_quantile(0.99, rate(baygate_answer_seconds_bucket[10m])) > 1
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Answers take over a second, and eBay allows three."}
      - alert: BaygatePollFailing
        expr: increase(baygate_poll_failures_total[1h]) > 3
        labels: {severity: ticket}
        annotations: {summary: "Polling fails. Run baygate reconcile to see for whom."}
      - alert: BaygateOrderFetchFailing
        expr: baygate_order_fetch_failing == 1
        for: 10m
        labels: {severity: page}
        annotations: {summary: "Orders cannot be fetched, so ebay.order.paid is delayed. baygate status says why."}
      - alert: BaygateOrdersWithoutToken
        expr: increase(baygate_orders_without_token_total[1h]) > 0
        labels: {severity: ticket}
        annotations: {summary: "Orders arrive for a seller whose token cannot fetch them. See baygate sellers list."}
      - alert: BaygateShipmentWaiting
        expr: baygate_shipments_pending_age_seconds > 1800
        labels: {severity: page}
        annotations: {summary: "eBay has not got a shipment for half an hour. The console's page Orders says why."}
      - alert: BaygateShipmentFailed
        expr: baygate_shipments_failed > 0
        labels: {severity: ticket}
        annotations: {summary: "A shipment has failed. See baygate events list --type ebay.order.shipment_failed."}
      - alert: BaygateStockWaiting
        expr: baygate_stock_pending_age_seconds > 600
        labels: {severity: page}
        annotations: {summary: "eBay has not got a quantity for ten minutes. The console's page Stock says why."}
      - alert: BaygateStockFailed
        expr: baygate_stock_failed > 0
        labels: {severity: ticket}
        annotations: {summary: "A quantity has not reached eBay. See baygate stock list --state failed."}
      - alert: BaygateSellerSuspended
        expr: baygate_sellers_suspended > 0
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "eBay rejects a seller's token. baygate status names the seller."}
      # This fits the default reconcile.quota_share of 0.8.
      - alert: BaygateDailyLimitNear
        expr: baygate_api_calls_today / baygate_api_daily_limit > 0.75
        labels: {severity: ticket}
        annotations: {summary: "The budget for {{ $labels.api }} calls is nearly used up. Ask eBay for a higher limit."}
