// The npm package ebay-api, with only its address and its token changed.
import eBayApi from "ebay-api";

const [base, token, orderId, cancelId] = process.argv.slice(2);
const ebay = new eBayApi({ appId: "unused", certId: "unused", sandbox: false });
ebay.OAuth2.setCredentials(token);
// The package has no setting for the address. Its README changes it this way.
ebay.req.instance.interceptors.request.use((request) => {
  request.url = request.url.replace(/^https:\/\/[^/]+/, base);
  return request;
});

const order = await ebay.sell.fulfillment.getOrder(orderId);
await ebay.sell.inventory.bulkUpdatePriceQuantity({
  requests: [{ sku: order.lineItems[0].sku, shipToLocationAvailability: { quantity: 7 } }],
});
const payouts = await ebay.sell.finances.getPayouts();
await ebay.postOrder.cancellation.approveCancellationRequest(cancelId);
console.log(order.pricingSummary.total.currency, payouts.total);
