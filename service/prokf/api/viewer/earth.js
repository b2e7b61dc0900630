// Projections of [lat, lon] onto the plane, in units that are metres at their centre.

const { sin, cos, tan, asin, atan, atan2, asinh, sinh, hypot, min, max, PI } = Math;
const RADIUS = 6371000;
const DEGREE = PI / 180;

/** A longitude, or a difference of two, from −180 to 180. */
export const wrap = (degrees) => degrees - 360 * Math.round(degrees / 360);

/**
 * Each has `toPlane`, `toPlace`, and `stretch`: its units per metre at a place.
 * Map tiles are in Mercator's, which has no room for the poles.
 */
export const projectionAround = (centre) => (Math.abs(centre[0]) > 84 ? azimuthal(centre) : mercator(centre));

function mercator([lat0, lon0]) {
  const radius = RADIUS * cos(lat0 * DEGREE);
  const short = (lat) => min(max(lat, -89.9), 89.9) * DEGREE;
  return {
    /** The square that tiles divide, as its north-west corner and its side. */
    world: { corner: [(-180 - lon0) * DEGREE * radius, PI * radius], side: 2 * PI * radius },
    toPlane: ([lat, lon]) => [wrap(lon - lon0) * DEGREE * radius, asinh(tan(short(lat))) * radius],
    toPlace: ([x, y]) => [atan(sinh(y / radius)) / DEGREE, lon0 + x / radius / DEGREE],
    stretch: ([lat]) => cos(lat0 * DEGREE) / cos(short(lat)),
  };
}

export function azimuthal(centre) {
  const lat0 = centre[0] * DEGREE;
  return {
    toPlane(place) {
      const [lat, lon] = [place[0] * DEGREE, (place[1] - centre[1]) * DEGREE];
      const east = cos(lat) * sin(lon);
      const north = cos(lat0) * sin(lat) - sin(lat0) * cos(lat) * cos(lon);
      const up = sin(lat0) * sin(lat) + cos(lat0) * cos(lat) * cos(lon);
      const length = (RADIUS * atan2(hypot(east, north), up)) / (hypot(east, north) || 1);
      return [east * length, north * length];
    },
    toPlace([x, y]) {
      const [arc, bearing] = [min(hypot(x, y) / RADIUS, PI), atan2(x, y)];
      const lat = asin(sin(lat0) * cos(arc) + cos(lat0) * sin(arc) * cos(bearing));
      const lon = atan2(sin(arc) * sin(bearing), cos(lat0) * cos(arc) - sin(lat0) * sin(arc) * cos(bearing));
      return [lat / DEGREE, centre[1] + lon / DEGREE];
    },
    stretch: () => 1,
  };
}
