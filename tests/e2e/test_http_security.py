"""The token, TLS, and the Host and Origin checks, with real clients."""

import asyncio
import json
import ssl
import subprocess
import sys

import httpx
import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from service.config import load_settings
from service.config.network import HttpSettings
from service.errors import UserError
from service.web.tls import server_context
from tests.support.browser import Browser
from tests.support.processes import Process, Service, accepts
from tests.support.tools import free_port, require, svpmu

TOKEN = "s3cret/+?>~token="
BEARER = {"Authorization": f"Bearer {TOKEN}"}
DATA = ["/metrics", "/api/v1/streams", "/api/v1/streams/Bus1", "/api/v1/events"]
READ_FEED = """new Promise((done) => {
  const socket = new WebSocket("%s/api/v1/live");
  socket.onmessage = () => done("read");
  socket.onclose = () => done("refused");
})"""


def run(program, *arguments, **options):
    command = [require(program), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secrets")
    for name in ("own", "other"):
        request = (
            "req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=svpmu "
            f"-addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        )
        run("openssl", *request.split(), cwd=folder)
    encrypt = "pkey -in own.key -aes128 -passout pass:word -out locked.key"
    run("openssl", *encrypt.split(), cwd=folder)
    (folder / "token").write_bytes(f"{TOKEN}\r\n".encode())
    return folder


@pytest.fixture(scope="module")
def guarded(secrets):
    """With TLS and a token."""
    files = {"TOKEN": "token", "CERT": "own.crt", "KEY": "own.key"}
    environment = {f"SVPMU_HTTP_{key}_FILE": str(secrets / name) for key, name in files.items()}
    with Service(command="demo", ready=None, environment=environment) as service:
        service.http.base_url = service.url = service.url.replace("http", "https")
        service.wait_until(
            lambda: (
                service.status("/readyz") and service.http.get(DATA[2], headers=BEARER).is_success
            ),
            "a stream arrives",
        )
        yield service
        assert "s3cret" not in service.log
        assert "ERROR" not in service.log


@pytest.fixture(scope="module")
def plain():
    with Service(environment={"SVPMU_HTTP_HOSTS": "PMU.station.test"}) as service:
        yield service


@pytest.fixture(scope="module")
def browser():
    with Browser("--ignore-certificate-errors") as browser:
        yield browser


def feed_status(service, **options):
    # The threaded client reads and writes one TLS socket at the same time, and can hang.
    async def first_message():
        url = service.url.replace("http", "ws") + "/api/v1/live"
        async with asyncio.timeout(30), connect(url, proxy=None, **options) as viewer:
            return json.loads(await viewer.recv())

    try:
        return asyncio.run(first_message())["type"] == "streams" and 101
    except InvalidStatus as refusal:
        return refusal.response.status_code


def test_data_needs_the_token_and_probes_do_not(guarded):
    for path in [*DATA, "/api/v1/fault?stream=Line1", "/static/../metrics", "/healthz/x"]:
        for wrong in ("", "Bearer", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", b"Bearer \xff"):
            assert guarded.http.get(path, headers={"Authorization": wrong}).status_code == 401
    assert guarded.http.get("/metrics", params={"token": TOKEN}).status_code == 401
    for path in [*DATA, "/openapi.json"]:
        answer = guarded.http.get(path, headers=BEARER)
        assert answer.status_code == 200
        assert "s3cret" not in answer.text
    guarded.wait_until(lambda: guarded.status("/readyz") == 200, "it is ready")
    assert guarded.status("/healthz") == 200


def test_the_feed_needs_the_token(guarded, secrets):
    trust = ssl.create_default_context(cafile=secrets / "own.crt")
    assert feed_status(guarded, ssl=trust) == 401
    assert feed_status(guarded, ssl=trust, subprotocols=["svpmu", "bearer.AAAA"]) == 401
    assert feed_status(guarded, ssl=trust, additional_headers=BEARER) == 101


def test_curl_verifies_the_certificate_and_nothing_is_served_in_the_clear(guarded, secrets):
    curl = ["curl", "--noproxy", "*", "--fail", "--oauth2-bearer", TOKEN, guarded.url + "/metrics"]
    assert "svpmu_frames_total" in run(*curl, "--cacert", secrets / "own.crt")
    with pytest.raises(subprocess.CalledProcessError):
        run(*curl, "--cacert", secrets / "other.crt")
    with pytest.raises(httpx.TransportError):
        guarded.http.get(guarded.url.replace("https", "http") + "/healthz")


def test_prometheus_scrapes_with_the_token(guarded, secrets, tmp_path):
    job = {
        "scheme": "https",
        "tls_config": {"ca_file": str(secrets / "own.crt")},
        "static_configs": [{"targets": [f"127.0.0.1:{guarded.http_port}"]}],
    }
    token = {"authorization": {"credentials_file": str(secrets / "token")}}
    jobs = [{"job_name": "with", **job, **token}, {"job_name": "without", **job}]
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    port = free_port()
    command = [
        require("prometheus"),
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def outcomes():
        answer = guarded.http.get(f"http://127.0.0.1:{port}/api/v1/targets")
        targets = answer.json()["data"]["activeTargets"] if answer.is_success else []
        return {t["scrapePool"]: (t["health"], "401" in t["lastError"]) for t in targets}

    with Process(command) as prometheus:
        expected = {"with": ("up", False), "without": ("down", True)}
        prometheus.wait_until(lambda: accepts(port) and outcomes() == expected, "both are scraped")


def test_a_browser_asks_for_the_token_and_keeps_it_out_of_urls(guarded, browser):
    def enter(token):
        browser.evaluate(f"document.getElementById('token').value = {json.dumps(token)}")
        browser.evaluate("document.querySelector('#sign-in button').click()")

    browser.open(guarded.url)
    browser.wait_for_text("#sign-in", "token")
    enter("wrong")
    browser.wait_for_text("#refused", "refused")
    enter(TOKEN)
    browser.wait_for_text("#streams", "Bus1")
    browser.wait_for_text("#fault-title", "Line1")
    assert not [url for url in browser.requests if "s3cret" in url]


@pytest.mark.parametrize(
    ("host", "api", "metrics"),
    [
        ("localhost:8000", 200, 200),
        ("192.0.2.7:8000", 200, 200),
        ("[::1]:8000", 200, 200),
        ("pmu.Station.test", 200, 200),
        ("svpmu:8000", 403, 200),
        ("svpmu-0.svpmu.grid.svc.cluster.local:8000", 403, 200),
        ("svpmu-1.svpmu", 200, 200),
        ("SVPMU-12.svpmu.:8000", 200, 200),
        ("svpmu-1.com", 403, 403),
        ("svpmu-1.svpmu.com", 403, 403),
        ("svpmu-1.svpmu.svc.elsewhere.test", 403, 403),
        ("elsewhere.test:8000", 403, 403),
        ("127.0.0.1.elsewhere.test", 403, 403),
        ("pmu.station.test.elsewhere.test", 403, 403),
        ("[", 403, 403),
    ],
)
def test_the_host_header_must_be_a_name_of_ours(plain, host, api, metrics):
    paths = ("/api/v1/streams", "/metrics", "/healthz")
    found = [plain.http.get(path, headers={"Host": host}).status_code for path in paths]
    assert found == [api, metrics, 200]


def test_only_our_own_origin_is_served(plain):
    assert feed_status(plain) == feed_status(plain, origin=plain.url) == 101
    for origin in ("null", "http://elsewhere.test", "http://127.0.0.1:1", plain.url + "0"):
        assert feed_status(plain, origin=origin) == 403
        assert plain.http.get("/api/v1/streams", headers={"Origin": origin}).status_code == 403


def test_in_a_browser_another_origin_and_a_rebound_name_read_nothing(plain, browser, tmp_path):
    port = free_port()
    site = [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", port]
    with Process(site, cwd=tmp_path) as other:
        other.wait_until(lambda: accepts(port), "the other site listens")
        browser.open(f"http://127.0.0.1:{port}/")
        assert browser.evaluate(READ_FEED % plain.url.replace("http", "ws")) == "refused"
        fetch = f"fetch('{plain.url}/api/v1/streams').then(() => 'read', () => 'refused')"
        assert browser.evaluate(fetch) == "refused"
        assert browser.evaluate(READ_FEED % f"ws://elsewhere.test:{plain.http_port}") == "refused"
    browser.open(f"http://elsewhere.test:{plain.http_port}/api/v1/streams")
    browser.wait_for_text("body", "add it to http.hosts")
    browser.open(f"http://pmu.station.test:{plain.http_port}/")
    browser.wait_for_text("#link", "Live")


def test_the_page_takes_no_markup_from_text_and_no_inline_style(plain, browser):
    browser.open(plain.url)
    inject = "try { document.body.innerHTML = '<b>'; 'taken' } catch { 'refused' }"
    assert browser.evaluate(inject) == "refused"
    style = """document.body.setAttribute("style", "display: none");
        getComputedStyle(document.body).display"""
    assert browser.evaluate(style) == "block"


@pytest.mark.parametrize(
    ("cert", "key", "message"),
    [
        ("own.crt", "other.key", "not this certificate's"),
        ("own.crt", "locked.key", "encrypted"),
        ("own.crt", None, "PEM"),
        ("token", "own.key", "PEM"),
    ],
)
def test_unusable_tls_files_are_explained(secrets, cert, key, message):
    with pytest.raises(UserError, match=message):
        server_context(HttpSettings(cert_file=secrets / cert, key_file=key and secrets / key))


def test_a_bad_certificate_ends_the_command_with_one_message(secrets, monkeypatch):
    monkeypatch.setenv("SVPMU_HTTP_CERT_FILE", str(secrets / "token"))
    ports = [x for name in ("http", "mqtt", "c37") for x in (f"--{name}-port", free_port())]
    result = svpmu("serve", *ports)
    assert result.returncode == 2
    assert "http.cert_file" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("token", "s3cret words", "one word"),
        ("token", "s3cret\u00e9", "one word"),
        ("hosts", "https://pmu.test", "no scheme"),
        ("hosts", "pmu.test:8000", "no scheme"),
    ],
)
def test_a_setting_that_could_never_match_is_refused(key, value, message):
    with pytest.raises(UserError, match=message) as refusal:
        load_settings(None, {f"http.{key}": value})
    assert "s3cret" not in str(refusal.value)
