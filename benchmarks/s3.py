"""A real S3 server on loopback: SeaweedFS, whose `weed` conda-forge has in the package `seaweedfs`."""

import json
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import httpx
from obstore.store import S3Store

from bewley_service.local.processes import Restartable, child

WEED = shutil.which("weed")
NO_WEED = "there is no `weed` on PATH: install SeaweedFS"


class S3Server(Restartable):
    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        kinds = [
            f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
        ]
        with ExitStack() as held:  # all at once, or the system may name one port twice
            probes = {kind: held.enter_context(socket.create_server(("127.0.0.1", 0))) for kind in kinds}
            ports = {kind: probe.getsockname()[1] for kind, probe in probes.items()}
        command = [WEED, "server", "-s3", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
        # Each release opens more ports of its own.
        usage = subprocess.run([WEED, "server", "-h"], capture_output=True, text=True).stderr
        command += [f"{flag}=0" for flag in ("-s3.port.iceberg", "-s3.port.lance") if flag in usage]
        # Some releases refuse unsigned requests unless they are told otherwise.
        anyone = {"name": "anonymous", "actions": ["Admin", "Read", "Write", "List"]}
        (folder / "users.json").write_text(json.dumps({"identities": [anyone]}))
        command += [f"-s3.config={folder / 'users.json'}", "-master.telemetry=false"]
        command += ["-master.volumeSizeLimitMB=256", "-volume.max=30", "-volume.preStopSeconds=0"]
        command += [f"-{kind}={port}" for kind, port in ports.items()]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        super().__init__("S3 server", partial(child, command, patience=1, cwd=folder, **quiet))
        endpoint = f"http://127.0.0.1:{ports['s3.port']}"
        # Unsigned, so that the library looks for no credentials anywhere.
        self.url = f"s3://results/jobs?endpoint={endpoint}&skip_signature=true"
        self.store = S3Store(
            "results", endpoint=endpoint, skip_signature=True, client_options={"allow_http": True}
        )
        for _ in range(300):
            with suppress(httpx.TransportError):
                if httpx.put(f"{endpoint}/results", trust_env=False).is_success:
                    return
            time.sleep(0.2)
        self.close()
        raise TimeoutError("the S3 server did not start")
