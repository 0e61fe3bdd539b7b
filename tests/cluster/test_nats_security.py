"""Replicas reach a NATS that wants credentials, and say so when they cannot."""

import asyncio
import base64
import json
import os

import nkeys
import pytest
import trustme

from ddfc_client import UnavailableError, connect
from tests.service.plants import Plant, known
from tests.service.processes import Broker


async def rounds_through(replica):
    async with connect(replica.address) as client, (await client.create_session(known())).attach() as loop:
        return len(await Plant(1).run(loop, 3))


async def test_nats_can_ask_for_a_password_and_mutual_tls(servers, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "both.pem"
    )
    tls = ["--cluster-ca", ca, "--cluster-cert", pem, "--cluster-key", pem]
    with Broker(
        "--user=ddfc", "--pass=right", "--tlsverify", "--tlscacert", ca, "--tlscert", pem, "--tlskey", pem
    ) as broker:
        host = broker.url.partition("://")[2]
        replica, refused = await asyncio.gather(
            servers(*tls, env={"DDFC_CLUSTER": f"tls://ddfc:right@{host}"}),
            servers(*tls, env={"DDFC_CLUSTER": f"tls://ddfc:wrong@{host}"}),
            return_exceptions=True,
        )
        assert await rounds_through(replica) == 3
    assert "Authorization Violation" in str(refused) and "wrong" not in str(refused)
    assert "right" not in replica.log


def token(issuer, subject, **claims):
    """A NATS JSON web token."""

    def encode(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "iat": 1,
        "nats": claims | {"version": 2},
    }
    signed = b".".join(
        encode(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body)
    )
    return (signed + b"." + encode(issuer.sign(signed))).decode()


async def test_nats_can_ask_for_a_credentials_file(servers, tmp_path):
    roles = ("OPERATOR", "ACCOUNT", "ACCOUNT", "USER")
    seeds = [nkeys.encode_seed(os.urandom(32), getattr(nkeys, f"PREFIX_BYTE_{role}")) for role in roles]
    operator, system, account, user = (nkeys.from_seed(bytearray(seed)) for seed in seeds)
    traffic = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = traffic | dict.fromkeys(("conn", "disk_storage", "streams", "consumer"), -1)
    accounts = {
        system.public_key.decode(): token(operator, system, type="account"),
        account.public_key.decode(): token(operator, account, type="account", limits=limits),
    }
    settings = {
        "operator": token(operator, operator, type="operator"),
        "system_account": system.public_key.decode(),
    }
    (config := tmp_path / "nats.conf").write_text(
        json.dumps(settings | {"resolver": "MEMORY", "resolver_preload": accounts})
    )
    blocks = {
        "NATS USER JWT": token(account, user, type="user", **traffic),
        "USER NKEY SEED": seeds[3].decode(),
    }
    text = "".join(
        f"-----BEGIN {name}-----\n{value}\n------END {name}------\n\n" for name, value in blocks.items()
    )
    with Broker("-c", config) as broker:
        flags = ["--cluster", broker.url, "--cluster-credentials", credentials := tmp_path / "user.creds"]
        credentials.write_text(text, encoding="utf-8-sig", newline="\r\n")
        assert await rounds_through(await servers(*flags)) == 3
        credentials.write_text("something else")
        with pytest.raises(UnavailableError, match="must be a NATS credentials file"):
            await servers(*flags)
