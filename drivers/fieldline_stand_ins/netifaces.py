"""Takes the place of netifaces for FieldLine's SDK, which uses it only to choose where to look for chassis."""

from socket import AF_INET as AF_INET


def interfaces() -> list[str]:
    return []


def ifaddresses(interface: str) -> dict[int, list[dict[str, str]]]:
    return {}
