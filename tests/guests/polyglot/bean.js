// The JavaScript bean. It knows nothing of wasmboot, and calls the Python one.
import { summarise } from "test:polyglot/statistics@1.0.0";

export const greeter = {
  greet(name) {
    return `Grüß dich, ${name.toUpperCase()} (${summarise([name]).mean} letters)!`;
  },
};
