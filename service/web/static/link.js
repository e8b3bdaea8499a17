// The connection to the service: the token, the feed, and reconnecting.
const FIRST_RETRY_MS = 250, LAST_RETRY_MS = 4000, GIVE_UP_MS = 10000, MOST_LAG_MS = 5000;

const token = () => sessionStorage.getItem("token");
export const setToken = (text) => sessionStorage.setItem("token", text);

export const get = (path) => fetch(path, {
  headers: token() ? { Authorization: `Bearer ${token()}` } : {},
  signal: AbortSignal.timeout(GIVE_UP_MS),
});

/** Null on any failure. */
export const getJson = (path) => get(path).then((answer) => answer.ok ? answer.json() : null).catch(() => null);

export class Link {
  #socket = null;
  #stream = null;
  #retryMs = FIRST_RETRY_MS;
  /** When the last message came, by performance.now(). */
  heardAt = null;
  /** Why the service closed the feed, if it said. */
  reason = "";

  /** `onLocked` is told whether a token was tried. Call `connect` again once there is a new one. */
  constructor(onMessage, onLocked) {
    Object.assign(this, { onMessage, onLocked });
  }

  get open() {
    return this.#socket?.readyState === WebSocket.OPEN;
  }

  watch(stream) {
    this.#stream = stream;
    if (this.open) this.#socket.send(JSON.stringify({ stream }));
  }

  async connect() {
    // A browser hides why a WebSocket was refused, so ask over HTTP first.
    const status = await get("api/v1/events").then((answer) => answer.status, () => 0);
    if (status === 401) return this.onLocked(Boolean(token()));
    if (status !== 200) return this.#retry("");
    const protocols = ["svpmu"];
    if (token()) {
      const encoded = btoa(token()).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
      protocols.push(`bearer.${encoded}`);
    }
    const url = new URL("api/v1/live", location.href).href.replace(/^http/, "ws");
    const socket = (this.#socket = new WebSocket(url, protocols));
    const drop = (reason) => {
      clearTimeout(silence);
      socket.onclose = socket.onmessage = null;
      socket.close();
      this.#retry(reason);
    };
    // A pulled cable closes nothing.
    let silence = setTimeout(drop, GIVE_UP_MS, "");
    let quickestMs = Infinity;
    socket.onopen = () => this.watch(this.#stream);
    socket.onclose = (event) => drop(event.reason);
    socket.onmessage = (event) => {
      const message = JSON.parse(event.data);
      if (message.type === "streams") {
        // The two clocks may differ by anything, but a difference that grows is a backlog.
        const delayMs = performance.now() - 1000 * message.time;
        quickestMs = Math.min(quickestMs, delayMs);
        if (delayMs - quickestMs > MOST_LAG_MS) return drop("the feed fell behind");
      }
      clearTimeout(silence);
      silence = setTimeout(drop, GIVE_UP_MS, "");
      this.heardAt = performance.now();
      this.#retryMs = FIRST_RETRY_MS;
      this.reason = "";
      this.onMessage(message);
    };
  }

  #retry(reason) {
    this.reason = reason;
    setTimeout(() => this.connect(), this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, LAST_RETRY_MS);
  }
}
