// Strokes on a canvas, in CSS pixels. Colours differ in lightness or shape too, for colour-blind readers.

export const FAULT = "#D55E00";
export const count = (number) => number.toLocaleString("en");
export const shortened = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "13px system-ui, sans-serif";
  return { pen, width, height };
}

export function stroke(pen, colour, width, lines) {
  pen.beginPath();
  for (const line of lines) line.forEach(([x, y], at) => (at ? pen.lineTo(x, y) : pen.moveTo(x, y)));
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

export function circle(pen, [x, y], radius, fill, outline, width = 1) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  Object.assign(pen, { lineWidth: width, fillStyle: fill, strokeStyle: outline });
  if (fill) pen.fill();
  if (outline) pen.stroke();
}
