export const tables: string = ``;
