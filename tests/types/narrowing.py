"""mypy passes this only if the generated types narrow by `type`, and refuse what the schema does not have."""

from events import Event


def describe(event: Event) -> str:
    if event["type"] == "ebay.order.paid":
        return event["data"]["order"]["total"]["value"]
    if event["type"] == "ebay.account.deleted":
        return str(event["data"]["order"])  # type: ignore[typeddict-item]
    if event["type"] == "ebay.order.payed":  # type: ignore[comparison-overlap]
        return "misspelt"
    return event["id"]
