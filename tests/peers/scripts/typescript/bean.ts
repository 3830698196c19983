// The same routes as the server for Node.js has.

interface Greeting {
  message: string;
}

interface User {
  id: number;
  name: string;
  email: string;
  active: boolean;
}

function json(): Greeting {
  return { message: "Hello, world!" };
}

function users(count: number): User[] {
  return Array.from({ length: count }, (_, id) => ({
    id,
    name: `User ${id}`,
    email: `user${id}@example.com`,
    active: id % 2 === 0,
  }));
}

export const controller = { json, users };
