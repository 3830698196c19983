const greet = (name) => ({ message: `Hello, ${name}!` });

export const hello = { home: greet, greet };
