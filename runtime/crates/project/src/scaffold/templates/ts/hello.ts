interface Greeting {
  message: string;
}

const greet = (name: string): Greeting => ({ message: `Hello, ${name}!` });

export const hello = { home: greet, greet };
