import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from service.scheduler.webhooks import seconds_until
from service.schemas import webhooks
from tests.stack import Service, endless_request, eventually, prop99_request


class Receiver(ThreadingHTTPServer):
    """Answers with each of `statuses` in turn, and then always with the last."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/hook"
        self.statuses = [200]
        self.received = []
        self.may_answer = threading.Event()
        self.may_answer.set()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        body = self.rfile.read(int(self.headers["content-length"]))
        server.received.append((self.path, dict(self.headers), body))
        if self.path == "/slow":
            server.may_answer.wait()
        self.send_response(server.statuses.pop(0) if server.statuses[1:] else server.statuses[0])
        self.send_header("Location", "/elsewhere")
        if self.path == "/busy":
            self.send_header("Retry-After", "7200")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.may_answer.set()
        server.shutdown()


def delivery(api, job):
    return api.get(job["links"]["self"] + "/deliveries").json()["items"][0]


def test_delivery_survives_two_500s_and_a_restart_and_is_signed(receiver, tmp_path):
    receiver.statuses = [500]
    with Service(tmp_path, 1, webhook_hosts="127.0.0.1", webhook_retry_seconds=0.5) as service:
        verifier = Webhook(service.api.get("/v1/webhooks/secret").json()["secret"])
        job = service.api.finish(prop99_request(webhook={"url": receiver.url}))
        eventually(lambda: len(delivery(service.api, job)["attempts"]) >= 2)
        service.stop()
        receiver.statuses = [204]
        service.start()
        eventually(lambda: delivery(service.api, job)["status"] == "delivered")
        attempts = delivery(service.api, job)["attempts"]
    codes = [attempt["status_code"] for attempt in attempts]
    assert (codes[:2], codes[-1]) == ([500, 500], 204)
    for _, headers, body in receiver.received:
        event = verifier.verify(body, headers)
        assert (event["type"], event["data"]) == ("job.succeeded", job)
        assert headers["webhook-id"] == job["id"]
        assert event["data"]["verdict"] == "decrease"
    with pytest.raises(WebhookVerificationError):
        verifier.verify(body.replace(b"succeeded", b"failed"), headers)


def test_a_new_secret_signs_the_next_event_and_a_cancellation_is_one(api, receiver):
    old = api.get("/v1/webhooks/secret").json()["secret"]
    new = api.post("/v1/webhooks/secret").json()["secret"]
    job = api.submit(endless_request(webhook={"url": receiver.url}))
    api.post(job["links"]["cancel"])
    _, headers, body = eventually(lambda: receiver.received)[0]
    assert new != old
    assert Webhook(new).verify(body, headers)["type"] == "job.canceled"


def test_a_redirect_is_a_failed_attempt_and_is_not_followed(api, receiver):
    receiver.statuses = [307, 200]
    job = api.finish(prop99_request(webhook={"url": receiver.url}))
    eventually(lambda: delivery(api, job)["status"] == "delivered")
    assert [attempt["status_code"] for attempt in delivery(api, job)["attempts"]] == [307, 200]
    assert [path for path, _, _ in receiver.received] == ["/hook", "/hook"]


def test_a_slow_receiver_holds_up_no_job_schedule_or_other_webhook(api, receiver):
    receiver.may_answer.clear()
    slow = prop99_request(webhook={"url": receiver.url.replace("/hook", "/slow")})
    stuck = [api.finish(slow) for _ in range(3)]
    eventually(lambda: len(receiver.received) >= 3)
    schedule = {"cron": "* * * * * *", "job": prop99_request(webhook={"url": receiver.url})}
    api.put("/v1/schedules/hooked", json=schedule).raise_for_status()
    eventually(lambda: "/hook" in [path for path, _, _ in receiver.received])
    assert {delivery(api, job)["status"] for job in stuck} == {"pending"}
    api.delete("/v1/schedules/hooked")
    for job in stuck:
        api.delete(job["links"]["self"])


def test_a_host_off_the_list_is_refused_and_nothing_is_sent(api, receiver):
    off_list = receiver.url.replace("127.0.0.1", "localhost")
    refusal = api.refusal(prop99_request(webhook={"url": off_list}, labels={"hook": "off"}))
    assert refusal["errors"][0]["pointer"] == "/webhook/url"
    assert "ELSEWISE_WEBHOOK_HOSTS" in refusal["detail"]
    assert api.get("/v1/jobs", params={"label": "hook=off"}).json()["items"] == []
    assert receiver.received == []


@pytest.mark.parametrize(
    ("url", "hosts", "allowed"),
    [
        ("https://HOOKS.example/a", ("hooks.example",), True),
        ("https://hooks.example/a", ("hooks.example:443",), True),
        ("http://[::1]:9000/", ("[::1]:9000",), True),
        ("https://hooks.example/a", (), False),
        ("https://hooks.example:444/a", ("hooks.example:443",), False),
        ("https://hooks.example.other.example/", ("hooks.example",), False),
        ("https://other.example/#@hooks.example", ("hooks.example",), False),
    ],
)
def test_the_list_matches_whole_hosts(url, hosts, allowed):
    assert webhooks.Webhook(url=url).goes_to(hosts) is allowed


@pytest.mark.parametrize("url", ["file:///tmp/a", "http://a:b@hooks.example/", "http://", "hook"])
def test_only_plain_http_urls_are_webhooks(url):
    with pytest.raises(ValueError, match="URL"):
        webhooks.Webhook(url=url)


def test_410_ends_the_attempts_and_retry_after_puts_them_off(api, receiver):
    def first_attempt(status, path):
        receiver.statuses = [status]
        job = api.finish(prop99_request(webhook={"url": receiver.url.replace("/hook", path)}))
        eventually(lambda: delivery(api, job)["attempts"])
        return delivery(api, job)

    assert first_attempt(410, "/hook")["status"] == "failed"
    busy = first_attempt(429, "/busy")
    times = map(datetime.fromisoformat, (busy["attempts"][0]["at"], busy["next_attempt_at"]))
    assert -(next(times) - next(times)).total_seconds() >= 7200
    now = datetime(2027, 1, 5, tzinfo=UTC)
    assert seconds_until("Tue, 05 Jan 2027 00:02:00 GMT", now) == 120
    assert seconds_until("soon", now) == 0
