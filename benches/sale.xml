<?xml version="1.0" encoding="UTF-8"?>
<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/">
  <s:Header>
    <RequesterCredentials xmlns="urn:ebay:apis:eBLBaseComponents">
      <NotificationSignature>@SIGNATURE@</NotificationSignature>
    </RequesterCredentials>
  </s:Header>
  <s:Body>
    <GetItemTransactionsResponse xmlns="urn:ebay:apis:eBLBaseComponents">
      <Timestamp>@TIMESTAMP@</Timestamp>
      <CorrelationID>@ID@</CorrelationID>
      <Version>1379</Version>
      <NotificationEventName>AuctionCheckoutComplete</NotificationEventName>
      <RecipientUserID>a_seller</RecipientUserID>
      <EIASToken>c2VsbGVyLWVpYXM=</EIASToken>
      <Item>
        <ItemID>110588541086</ItemID>
        <Title>Enamel mug, 0.3 l</Title>
        <Seller>
          <AboutMePage>false</AboutMePage>
          <EIASToken>c2VsbGVyLWVpYXM=</EIASToken>
          <Email>a_seller@example.com</Email>
          <FeedbackScore>412</FeedbackScore>
          <PositiveFeedbackPercent>99.6</PositiveFeedbackPercent>
          <FeedbackPrivate>false</FeedbackPrivate>
          <IDVerified>false</IDVerified>
          <NewUser>false</NewUser>
          <UserIDChanged>false</UserIDChanged>
          <FeedbackRatingStar>Turquoise</FeedbackRatingStar>
          <eBayGoodStanding>true</eBayGoodStanding>
          <RegistrationDate>2014-03-02T18:11:05.000Z</RegistrationDate>
          <Site>Germany</Site>
          <Status>Confirmed</Status>
          <UserID>a_seller</UserID>
          <UserIDLastChanged>2014-03-02T18:11:05.000Z</UserIDLastChanged>
          <VATStatus>VATTax</VATStatus>
          <SellerInfo>
            <AllowPaymentEdit>true</AllowPaymentEdit>
            <CheckoutEnabled>true</CheckoutEnabled>
            <GoodStanding>true</GoodStanding>
            <StoreOwner>true</StoreOwner>
            <CIPBankAccountStored>false</CIPBankAccountStored>
            <QualifiesForB2BVAT>false</QualifiesForB2BVAT>
            <SafePaymentExempt>false</SafePaymentExempt>
          </SellerInfo>
        </Seller>
        <ListingType>FixedPriceItem</ListingType>
        <SKU>MUG</SKU>
        <Quantity>12</Quantity>
        <SellingStatus>
          <CurrentPrice currencyID="EUR">21.50</CurrentPrice>
          <QuantitySold>2</QuantitySold>
          <ListingStatus>Active</ListingStatus>
        </SellingStatus>
        <AutoPay>true</AutoPay>
        <Currency>EUR</Currency>
        <ListingDetails>
          <StartTime>2026-11-17T09:15:30.000Z</StartTime>
          <EndTime>2026-11-24T09:15:30.000Z</EndTime>
          <ViewItemURL>https://www.example.com/itm/110588541086</ViewItemURL>
        </ListingDetails>
        <PrimaryCategory>
          <CategoryID>20695</CategoryID>
        </PrimaryCategory>
        <PrivateListing>false</PrivateListing>
        <Site>Germany</Site>
        <StartPrice currencyID="EUR">21.50</StartPrice>
        <ConditionID>1000</ConditionID>
        <ConditionDisplayName>New</ConditionDisplayName>
      </Item>
      <TransactionArray>
        <Transaction>
          <Buyer>
            <AboutMePage>false</AboutMePage>
            <EIASToken>nY+sHZ2PrBmdj6wVnY+sEZ2PrA2dj6w@ID@x9nY+seQ==</EIASToken>
            <Email>buyer_@ID@@example.com</Email>
            <FeedbackScore>412</FeedbackScore>
            <PositiveFeedbackPercent>99.6</PositiveFeedbackPercent>
            <FeedbackPrivate>false</FeedbackPrivate>
            <IDVerified>false</IDVerified>
            <NewUser>false</NewUser>
            <UserIDChanged>false</UserIDChanged>
            <FeedbackRatingStar>Turquoise</FeedbackRatingStar>
            <eBayGoodStanding>true</eBayGoodStanding>
            <RegistrationDate>2014-03-02T18:11:05.000Z</RegistrationDate>
            <Site>Germany</Site>
            <Status>Confirmed</Status>
            <UserID>buyer_@ID@</UserID>
            <UserIDLastChanged>2014-03-02T18:11:05.000Z</UserIDLastChanged>
            <VATStatus>VATTax</VATStatus>
            <BuyerInfo>
              <ShippingAddress>
                <Name>Sample Buyer</Name>
                <Street1>Beispielweg 7</Street1>
                <CityName>Köln</CityName>
                <Country>DE</Country>
                <Phone>Invalid Request</Phone>
                <PostalCode>50667</PostalCode>
                <StateOrProvince>NRW</StateOrProvince>
                <CountryName>Deutschland</CountryName>
                <AddressID>4@ID@</AddressID>
                <AddressOwner>eBay</AddressOwner>
              </ShippingAddress>
            </BuyerInfo>
            <UserFirstName>Sample</UserFirstName>
            <UserLastName>Buyer</UserLastName>
          </Buyer>
          <CreatedDate>2026-11-17T09:15:30.000Z</CreatedDate>
          <QuantityPurchased>2</QuantityPurchased>
          <TransactionID>10563@ID@</TransactionID>
          <TransactionPrice currencyID="EUR">19.90</TransactionPrice>
          <OrderLineItemID>110588541086-10563@ID@</OrderLineItemID>
          <ContainingOrder>
            <OrderID>30-14567-@ID@</OrderID>
            <OrderStatus>Completed</OrderStatus>
            <OrderLineItemCount>1</OrderLineItemCount>
            <CancelStatus>NotApplicable</CancelStatus>
            <ExtendedOrderID>30-14567-@ID@</ExtendedOrderID>
            <Total currencyID="EUR">44.70</Total>
            <Subtotal currencyID="EUR">39.80</Subtotal>
          </ContainingOrder>
          <Variation>
            <SKU>MUG-BLUE</SKU>
            <VariationSpecifics>
              <NameValueList>
                <Name>Colour</Name>
                <Value>Blue</Value>
              </NameValueList>
            </VariationSpecifics>
          </Variation>
          <BuyerCheckoutMessage>Ring twice, please.</BuyerCheckoutMessage>
          <ShippingServiceSelected>
            <ShippingService>DE_DHLPaket</ShippingService>
            <ShippingServiceCost currencyID="EUR">4.90</ShippingServiceCost>
          </ShippingServiceSelected>
          <Taxes>
            <TotalTaxAmount currencyID="EUR">6.35</TotalTaxAmount>
            <TaxDetails>
              <Imposition>SalesTax</Imposition>
              <TaxDescription>SalesTax</TaxDescription>
              <TaxAmount currencyID="EUR">6.35</TaxAmount>
              <TaxOnSubtotalAmount currencyID="EUR">6.35</TaxOnSubtotalAmount>
              <TaxOnShippingAmount currencyID="EUR">0.0</TaxOnShippingAmount>
              <TaxOnHandlingAmount currencyID="EUR">0.0</TaxOnHandlingAmount>
            </TaxDetails>
            <TaxDetails>
              <Imposition>WasteRecyclingFee</Imposition>
              <TaxDescription>WasteRecyclingFee</TaxDescription>
              <TaxAmount currencyID="EUR">0.0</TaxAmount>
              <TaxOnSubtotalAmount currencyID="EUR">0.0</TaxOnSubtotalAmount>
              <TaxOnShippingAmount currencyID="EUR">0.0</TaxOnShippingAmount>
              <TaxOnHandlingAmount currencyID="EUR">0.0</TaxOnHandlingAmount>
            </TaxDetails>
          </Taxes>
          <AmountPaid currencyID="EUR">44.70</AmountPaid>
          <PaidTime>2026-11-17T09:20:00.000Z</PaidTime>
          <Status>
            <eBayPaymentStatus>NoPaymentFailure</eBayPaymentStatus>
            <PaymentMethodUsed>CreditCard</PaymentMethodUsed>
            <CompleteStatus>Complete</CompleteStatus>
            <CheckoutStatus>CheckoutComplete</CheckoutStatus>
            <LastTimeModified>2026-11-17T09:20:00.000Z</LastTimeModified>
            <BuyerSelectedShipping>true</BuyerSelectedShipping>
            <PaymentHoldStatus>None</PaymentHoldStatus>
            <InquiryStatus>NotApplicable</InquiryStatus>
            <ReturnStatus>NotApplicable</ReturnStatus>
          </Status>
          <AdjustmentAmount currencyID="EUR">0.0</AdjustmentAmount>
          <ConvertedAmountPaid currencyID="EUR">44.70</ConvertedAmountPaid>
          <ConvertedTransactionPrice currencyID="EUR">19.90</ConvertedTransactionPrice>
          <DepositType>None</DepositType>
          <BestOfferSale>false</BestOfferSale>
          <Platform>eBay</Platform>
          <TransactionSiteID>Germany</TransactionSiteID>
          <IsMultiLegShipping>false</IsMultiLegShipping>
          <ActualShippingCost currencyID="EUR">4.90</ActualShippingCost>
          <ShippingDetails>
            <ChangePaymentInstructions>false</ChangePaymentInstructions>
            <PaymentEdited>false</PaymentEdited>
            <GetItFast>false</GetItFast>
            <SalesTax>
              <SalesTaxPercent>0.0</SalesTaxPercent>
              <ShippingIncludedInTax>false</ShippingIncludedInTax>
            </SalesTax>
            <ShippingServiceOptions>
              <ShippingService>DE_DHLPaket</ShippingService>
              <ShippingServiceCost currencyID="EUR">4.90</ShippingServiceCost>
              <ShippingServicePriority>1</ShippingServicePriority>
              <ExpeditedService>false</ExpeditedService>
              <ShippingTimeMin>1</ShippingTimeMin>
              <ShippingTimeMax>3</ShippingTimeMax>
            </ShippingServiceOptions>
            <ShippingServiceOptions>
              <ShippingService>DE_HermesPaket</ShippingService>
              <ShippingServiceCost currencyID="EUR">4.50</ShippingServiceCost>
              <ShippingServicePriority>2</ShippingServicePriority>
              <ExpeditedService>false</ExpeditedService>
              <ShippingTimeMin>1</ShippingTimeMin>
              <ShippingTimeMax>3</ShippingTimeMax>
            </ShippingServiceOptions>
            <ShippingType>Flat</ShippingType>
            <SellingManagerSalesRecordNumber>1207</SellingManagerSalesRecordNumber>
          </ShippingDetails>
          <MonetaryDetails>
            <Payments>
              <Payment>
                <PaymentStatus>Succeeded</PaymentStatus>
                <PaymentTime>2026-11-17T09:20:00.000Z</PaymentTime>
                <PaymentAmount currencyID="EUR">44.70</PaymentAmount>
                <ReferenceID>8@ID@</ReferenceID>
                <FeeOrCreditAmount currencyID="EUR">0.0</FeeOrCreditAmount>
              </Payment>
            </Payments>
          </MonetaryDetails>
        </Transaction>
      </TransactionArray>
    </GetItemTransactionsResponse>
  </s:Body>
</s:Envelope>
