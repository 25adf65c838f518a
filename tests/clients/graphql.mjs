// The npm package graphql-request, with the proxy as its address.
import { GraphQLClient, gql } from "graphql-request";

const [base, token] = process.argv.slice(2);
const client = new GraphQLClient(`${base}/graphql`, { headers: { authorization: `Bearer ${token}` } });
const query = gql`
  query Listing($input: SellerListingsInput!) {
    mine: sellerListings(input: $input) {
      __typename
    }
  }
`;
const data = await client.request(query, { input: { listings: [{ listingId: "110588541086" }] } });
console.log(data.mine.__typename);
