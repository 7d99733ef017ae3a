// Calls to the daemon. The token is kept for this tab only.

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const setToken = (token) => sessionStorage.setItem("token", token.trim());

export async function request(method, path, body) {
  // A header cannot carry other characters, and no token has them.
  const token = sessionStorage.getItem("token")?.replace(/[^!-~]/g, "?");
  const response = await fetch(path, {
    method,
    headers: token ? { authorization: `Bearer ${token}` } : {},
    body: body === undefined ? undefined : JSON.stringify(body),
    cache: "no-store",
    signal: AbortSignal.timeout(method === "GET" ? 4000 : 30000),
  });
  if (!response.ok) throw new Refusal(response.status, (await response.json()).error);
  return response;
}

export const call = async (...what) => (await request(...what)).json();
