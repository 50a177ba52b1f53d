export const workers: string = ``;
