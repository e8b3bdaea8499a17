"""Opens a TCP port, or says why it cannot."""

import errno
import socket

from service.config.network import endpoint
from service.errors import UserError


def listen(host: str, port: int, what: str, option: str) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except (OSError, UnicodeError) as error:
        where = f"{what} cannot listen on {endpoint(host, port)}"
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise UserError(f"{where}: the port is in use; choose another with {option}") from None
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise UserError(f"{where}: {cause}; check the host and {option}") from None
