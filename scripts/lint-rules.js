// The project's own lint rules, which .oxlintrc.json loads as the plugin "nestwire".
import { dirname, relative, resolve, sep } from 'node:path';

/** Whether an assignment is a statement of its own, or the first or last clause of a `for`. */
function standsAlone(node) {
  const { parent } = node;
  if (parent.type === 'ExpressionStatement') return true;
  return parent.type === 'ForStatement' && parent.test !== node;
}

const noAssignmentInExpression = {
  create(context) {
    const check = (node) => {
      if (standsAlone(node)) return;
      context.report({ node, message: 'Write this assignment as a statement of its own.' });
    };
    return { AssignmentExpression: check, UpdateExpression: check };
  },
};

/** `return void stop()` hides a statement in a return. `void promise;`, as a statement, is allowed. */
const noVoidInExpression = {
  create(context) {
    return {
      UnaryExpression(node) {
        if (node.operator !== 'void' || node.parent.type === 'ExpressionStatement') return;
        if (node.parent.type === 'ArrowFunctionExpression') return;
        context.report({ node, message: 'Write what follows "void" as a statement of its own.' });
      },
    };
  },
};

/** The folder of `root` that a file is in; '.' for a file directly in it, and '..' for one outside it. */
function layerOf(root, path) {
  const parts = relative(root, path).split(sep);
  return parts.length === 1 ? '.' : parts[0];
}

/**
 * Holds the folders of `root` to layers. `mayImport` lists, for each, the others that it may import.
 * `top` names the files directly in `root` that stand above all folders, and that no folder may import.
 */
const layers = {
  meta: { schema: [{ type: 'object' }] },
  create(context) {
    const [{ root: given, mayImport, top }] = context.options;
    const root = resolve(context.cwd, given);
    const isTop = (path) => top.includes(relative(root, path).replace(/\.[jt]s$/, ''));
    const own = layerOf(root, context.filename);
    if (own === '..' || isTop(context.filename)) return {};
    const check = ({ source }) => {
      if (typeof source?.value !== 'string' || !source.value.startsWith('.')) return;
      const path = resolve(dirname(context.filename), source.value);
      const layer = layerOf(root, path);
      const allowed = ['..', own, ...(mayImport[own] ?? [])];
      if (allowed.includes(layer) && !isTop(path)) return;
      const message = `This file's layer, "${own}", may not import ${source.value}. See docs/architecture.md.`;
      context.report({ node: source, message });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportAllDeclaration: check,
      ExportNamedDeclaration: check,
    };
  },
};

export default {
  meta: { name: 'nestwire' },
  rules: {
    layers,
    'no-assignment-in-expression': noAssignmentInExpression,
    'no-void-in-expression': noVoidInExpression,
  },
};
