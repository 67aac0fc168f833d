// The token lasts as long as the tab. It travels in a header and never in a
// cookie, so no other site can make the browser send it.
const tokenKey = 'idemesh.token';
const callTimeout = 10_000;

export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;
export const keepToken = (token) => sessionStorage.setItem(tokenKey, token);
export const forgetToken = () => sessionStorage.removeItem(tokenKey);

// caller is who the agent says has signed in. The name is empty for admin_token.
// The page only greys out what the agent would refuse.
export const caller = { name: '', mayChange: false };

// A Failure has status 0 if no answer came.
class Failure extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// call takes a path relative to the page, so that a proxy may add a prefix.
export async function call(method, path, body, token = sessionStorage.getItem(tokenKey)) {
  const headers = {};
  // Header values are bytes, and the agent compares those of UTF-8.
  if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  if (body) headers['Content-Type'] = 'application/json';
  let response;
  try {
    response = await fetch(path, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(callTimeout) });
  } catch {
    throw new Failure(0, 'the agent does not answer');
  }
  const answer = await response.json().catch(() => null);
  if (response.ok && answer !== null) return answer;
  throw new Failure(response.status, answer?.detail ?? `the answer, with status ${response.status}, is not the agent’s`);
}

export const overviewPath = 'dashboard/api/overview';
export const regionPath = (...parts) => `dashboard/api/regions/${parts.map(encodeURIComponent).join('/')}`;
