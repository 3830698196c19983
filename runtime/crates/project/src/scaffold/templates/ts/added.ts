export const myName = {
  describe: (): string => "This is my-name.",
};
