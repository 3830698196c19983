// The TypeScript bean's routes on Node.js, with no framework, and a worker for each core. The argument is the port.

import cluster from "node:cluster";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { availableParallelism } from "node:os";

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

function route(path: string): Greeting | User[] | undefined {
  if (path === "/json") return json();
  const count = /^\/users\/(\d+)$/.exec(path);
  return count ? users(Number(count[1])) : undefined;
}

function answer(request: IncomingMessage, response: ServerResponse): void {
  const result = route(request.url ?? "");
  if (result === undefined) {
    response.writeHead(404).end();
    return;
  }
  response.setHeader("content-type", "application/json");
  response.end(JSON.stringify(result));
}

if (cluster.isPrimary) {
  for (let worker = 0; worker < availableParallelism(); worker++) cluster.fork();
} else {
  createServer(answer).listen(Number(process.argv[2]), "127.0.0.1");
}
