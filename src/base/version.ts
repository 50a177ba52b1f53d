/** A bundle has no package.json to read it from. A test keeps the two equal. */
export const VERSION = "0.2.0";
