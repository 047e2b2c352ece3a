// The head from above, nose up, about the flattened helmet. Slots lie within 1 of the centre, and y points down.

export const HEAD = 1.09;
export const NOSE_AND_EARS = [
  "M-.13 -1.082Q-.05 -1.17 0 -1.21Q.05 -1.17 .13 -1.082",
  "M1.078 -.16C1.17 -.23 1.19 -.08 1.18 0C1.17 .14 1.15 .25 1.073 .19",
  "M-1.078 -.16C-1.17 -.23 -1.19 -.08 -1.18 0C-1.17 .14 -1.15 .25 -1.073 .19",
].join("");
