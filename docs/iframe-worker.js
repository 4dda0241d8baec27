// Browsers refuse to start a Worker from a file: URL, and the site's search runs in one.
// So when the site is opened from disk, a hidden frame runs the script in its place.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      this.frame = document.createElement("iframe");
      this.frame.hidden = true;
      document.body.append(this.frame);
      this.inner = this.frame.contentWindow;
      this.inner.postMessage = (data) => this.onmessage?.({ data: structuredClone(data) });
      const script = this.inner.document.createElement("script");
      this.ready = new Promise((resolve) => (script.onload = resolve));
      script.src = new URL(url, location.href);
      this.inner.document.head.append(script);
    }

    postMessage(data) {
      // A real Worker gets a copy, and the search changes the messages that it is given.
      const event = new MessageEvent("message", { data: structuredClone(data) });
      this.ready.then(() => this.inner.dispatchEvent(event));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
