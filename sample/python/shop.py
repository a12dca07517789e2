"""Signs in to the sample shop, places orders under idempotency keys, and streams them back."""

import argparse
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypedDict, cast

from nestwire_client import Client, WireError


class Order(TypedDict):
    id: str
    sku: str
    quantity: int
    charges: list[int]


@dataclass(frozen=True)
class Orders:
    """A typed service's pattern is "service.method", and its payload is the list of arguments."""

    client: Client
    token: str | None

    def place(self, sku: str, quantity: int, key: str) -> Order:
        order = {"sku": sku, "quantity": quantity}
        return cast(Order, self.client.call("orders.place", [order], token=self.token, key=key))

    def export(self) -> Iterator[Order]:
        return self.client.stream("orders.export", [], token=self.token)


def sign_up(identity: Client) -> str:
    """Registers a new user, and returns an access token."""
    credentials = {"username": f"py-{secrets.token_hex(4)}", "password": secrets.token_hex(16)}
    identity.call("identity.register", [credentials])
    return str(identity.call("identity.login", [credentials])["accessToken"])


def client_at(address: str) -> Client:
    host, _, port = address.rpartition(":")
    return Client(host, int(port))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("identity", type=client_at, help="the sign-in service, as host:port")
    parser.add_argument("orders", type=client_at, help="an order provider, as host:port")
    arguments = parser.parse_args()

    try:
        Orders(arguments.orders, token=None).place("kettle", 1, key="first")
    except WireError as error:
        print(f"Without a token: status {error.code}, {error.outcome}. {error}")

    orders = Orders(arguments.orders, sign_up(arguments.identity))
    ids = {orders.place("kettle", 1, key="first")["id"] for _ in range(2)}
    print(f"Two calls with one key made {len(ids)} order.")

    for number in range(9):
        orders.place("mug", 2, key=f"mug-{number}")
    quantities = [order["quantity"] for order in orders.export()]
    print(f"The stream gave {len(quantities)} orders, of {sum(quantities)} items.")


if __name__ == "__main__":
    main()
