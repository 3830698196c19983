export const myName = {
  describe: () => "This is my-name.",
};
