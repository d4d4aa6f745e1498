"""moto's S3 on loopback, with signatures checked, short listings and faults on request.

Usage: s3_server.py PORT CREDENTIALS_FILE

`GET /_control?fault=NAME` sets the fault and returns the requests since the last such call.
"""

import os
import socket
import sys
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="setup",
    AWS_SECRET_ACCESS_KEY="setup",
    MOTO_S3_DEFAULT_MAX_KEYS=os.environ.get("PAGE_SIZE", "1000"),
)

import boto3
from moto import settings
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

REGION = "eu-west-1"
POLICY = '{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"s3:*","Resource":"*"}]}'

moto = DomainDispatcherApplication(create_backend_app)
lock = threading.Lock()
requests: list[str] = []
fault = ""


def error(respond: Any, status: str, code: str, more: str = "") -> list[bytes]:
    respond(status, [("Content-Type", "application/xml")])
    return [f"<Error><Code>{code}</Code><Message>{code}</Message>{more}</Error>".encode()]


def serve(request: dict[str, Any], respond: Any) -> Iterable[bytes]:
    global fault
    method, path = request["REQUEST_METHOD"], request["PATH_INFO"]
    with lock:
        if path == "/_control":
            fault = parse_qs(request["QUERY_STRING"]).get("fault", [""])[0]
            seen = "".join(requests).encode()
            requests.clear()
            respond("200 OK", [])
            return [seen]
        requests.append(f"{method} {path}\n")
        is_unlucky = len(requests) % 3 == 0
        # moto takes any region. S3 answers like this.
        if f"/{REGION}/" not in request.get("HTTP_AUTHORIZATION", ""):
            return error(
                respond,
                "400 Bad Request",
                "AuthorizationHeaderMalformed",
                f"<Region>{REGION}</Region>",
            )
        if fault == "down" or (fault == "throttle" and is_unlucky):
            return error(respond, "503 Slow Down", "SlowDown")
        # moto is not safe for concurrent requests.
        body = b"".join(moto(request, respond))
        if fault == "cut" and is_unlucky:
            # The request has taken effect, but the client never learns that.
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        return [body]


def main() -> None:
    port, credentials = int(sys.argv[1]), Path(sys.argv[2])
    server = make_server("127.0.0.1", port, serve, threaded=True)
    threading.Thread(target=server.serve_forever).start()
    where = {"endpoint_url": f"http://127.0.0.1:{port}", "region_name": REGION}
    boto3.client("s3", **where).create_bucket(
        Bucket="audit", CreateBucketConfiguration={"LocationConstraint": REGION}
    )
    iam = boto3.client("iam", **where)
    iam.create_user(UserName="kwitness")
    iam.put_user_policy(UserName="kwitness", PolicyName="s3", PolicyDocument=POLICY)
    key = iam.create_access_key(UserName="kwitness")["AccessKey"]
    settings.INITIAL_NO_AUTH_ACTION_COUNT = 0
    requests.clear()
    credentials.write_text(f"{key['AccessKeyId']} {key['SecretAccessKey']}\n")
    threading.Event().wait()


main()
