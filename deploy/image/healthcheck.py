"""Exits with 0 if the service in this container answers /healthz, with or without TLS.

It sees no flag or config file: give another port in SVPMU_HTTP_PORT, and one address in SVPMU_HOST.
"""

import os
import ssl
import sys
from http.client import HTTPConnection, HTTPException, HTTPSConnection

_TIMEOUT_S = 2
_LOOPBACK_OF = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}


def _answers(connection: HTTPConnection) -> bool:
    try:
        connection.request("GET", "/healthz")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False


def main() -> None:
    host = os.environ.get("SVPMU_HOST", "")
    host, port = _LOOPBACK_OF.get(host, host), int(os.environ.get("SVPMU_HTTP_PORT") or 8000)
    # The certificate is for the service's public name, and nothing secret is sent.
    unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
    if not (
        _answers(HTTPConnection(host, port, timeout=_TIMEOUT_S))
        or _answers(HTTPSConnection(host, port, timeout=_TIMEOUT_S, context=unverified))
    ):
        sys.exit(f"no answer from /healthz at {host}, port {port}")


if __name__ == "__main__":
    main()
