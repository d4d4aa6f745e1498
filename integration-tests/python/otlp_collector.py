"""Usage: PORT OUTPUT PEM. A gRPC log collector over TLS that appends each body to OUTPUT."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2, logs_service_pb2_grpc


class Logs(logs_service_pb2_grpc.LogsServiceServicer):
    def Export(self, request, context):
        if dict(context.invocation_metadata()).get("authorization") != "Bearer hunter2":
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "no token")
        records = [
            record
            for logs in request.resource_logs
            for scope in logs.scope_logs
            for record in scope.log_records
        ]
        if any("poison" in record.body.string_value for record in records):
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "poison")
        assert all(record.time_unix_nano and record.event_name for record in records)
        with open(sys.argv[2], "a") as output:
            output.write("".join(record.body.string_value + "\n" for record in records))
        return logs_service_pb2.ExportLogsServiceResponse()


server = grpc.server(ThreadPoolExecutor(1))
logs_service_pb2_grpc.add_LogsServiceServicer_to_server(Logs(), server)
pem = Path(sys.argv[3]).read_bytes()
server.add_secure_port(f"127.0.0.1:{sys.argv[1]}", grpc.ssl_server_credentials([(pem, pem)]))
server.start()
server.wait_for_termination()
