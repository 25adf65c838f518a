"""The PyPI package ebaysdk, with only its address and its token changed."""

import sys
from urllib.parse import urlsplit

from ebaysdk.trading import Connection

base, token = urlsplit(sys.argv[1]), sys.argv[2]
keyset = {"appid": "unused", "devid": "unused", "certid": "unused"}
ebay = Connection(config_file=None, domain=base.netloc, iaf_token=token, **keyset)
ebay.config.set("uri", f"{base.path}/ws/api.dll", force=True)
ebay.config.set("https", base.scheme == "https", force=True)

ebay.execute("ReviseInventoryStatus", {"InventoryStatus": {"ItemID": sys.argv[3], "Quantity": 4}})
ebay.execute("GetAccount")
print(ebay.execute("GetUser").reply.User.UserID)
