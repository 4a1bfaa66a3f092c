import type { Dispatcher } from "undici";
import type { Lab } from "../lab.ts";

// Loading undici would put its dispatcher behind `fetch` too, unless Node's own is in place. Our client must have that.
await fetch("data:,");
const { Pool } = await import("undici");

/** JSON over undici's pool of connections, which costs a fraction of what `fetch` does. */
export class Http {
  private readonly pool: Dispatcher;
  private readonly headers: Record<string, string>;

  constructor(lab: Lab, url: string, headers: Record<string, string> = {}) {
    this.pool = new Pool(url);
    this.headers = { ...headers, "content-type": "application/json" };
    lab.notePackage("undici");
    lab.defer(() => this.pool.destroy());
  }

  async json<Answer>(method: string, path: string, body?: unknown): Promise<Answer> {
    return JSON.parse(await this.text(method, path, body === undefined ? undefined : JSON.stringify(body)));
  }

  text(method: string, path: string, body?: string, headers = this.headers): Promise<string> {
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = [];
      let status = 0;
      this.pool.dispatch(
        { method, path, body, headers },
        {
          onRequestStart() {},
          onResponseStart(_, statusCode) {
            status = statusCode;
          },
          onResponseData: (_, chunk) => void chunks.push(chunk),
          onResponseEnd() {
            const text = (chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks)).toString();
            if (status < 300) resolve(text);
            else reject(new Error(`${method} ${path} answered ${status}: ${text}`));
          },
          onResponseError: (_, error) => reject(error),
        },
      );
    });
  }
}
