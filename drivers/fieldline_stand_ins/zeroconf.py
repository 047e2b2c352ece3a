"""Takes the place of zeroconf for FieldLine's SDK, which then sends no mDNS and contacts only the listed chassis."""

import enum

ServiceStateChange = enum.Enum("ServiceStateChange", "Added Removed Updated")


class Zeroconf:
    def __init__(self, *arguments: object, **options: object) -> None:
        """It opens no socket."""

    def close(self) -> None:
        """There is nothing to close."""


class ServiceBrowser:
    def __init__(self, *arguments: object, **options: object) -> None:
        """It finds nothing."""

    def cancel(self) -> None:
        """There is nothing to cancel."""
