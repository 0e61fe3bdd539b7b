"""`ddfc-server`, whose event loop hangs on SIGUSR1 while gRPC's threads go on answering pings."""

import signal
import time

from ddfc_server.cli import main

if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, lambda *_: time.sleep(600))
    main()
